"""Arithmetic on whole boxes of settings, whose results are sure to hold the true values."""
