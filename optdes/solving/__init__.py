"""The verbs for approximate designs: `solve` and `optimal_weights`."""
