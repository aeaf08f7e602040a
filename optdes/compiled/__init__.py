"""A problem as numbers, checked: its domain, targets, scenario and units."""
