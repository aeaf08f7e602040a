"""The verbs for approximate designs, and their results."""
