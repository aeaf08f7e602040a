"""Whole units as atoms: their rules, their coordinates, and the domain that the search walks."""
