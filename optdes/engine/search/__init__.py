"""From a region to a certified design: grid, weights, refinement and certificate."""
