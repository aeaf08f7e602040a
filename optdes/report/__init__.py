"""The HTML report: a protocol's paragraph, its power, and the design."""
