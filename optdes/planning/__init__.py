"""From weights to a study that can be run: exact plans, power and sample size."""
