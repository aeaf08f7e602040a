"""The verb `plan`: from a problem to a run sheet."""
