"""The verbs that size a study: `power`, `sample_size` and `simulate`."""
