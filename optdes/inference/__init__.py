"""From data to estimates: likelihoods and fits."""
