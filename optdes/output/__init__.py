"""How results are shown: text, HTML, plots, JSON and the report."""
