"""Reading what users write: expressions, tables and factors."""
