"""The verbs that judge a design from anywhere: `evaluate` and `profile`."""
