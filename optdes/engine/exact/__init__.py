"""Exact plans: rounding, exchange from many starts, and polishing."""
