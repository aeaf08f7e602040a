"""A proof of the bound on regions that cannot be listed: branch and bound on the sensitivity."""
