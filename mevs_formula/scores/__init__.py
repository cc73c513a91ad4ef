"""Estimating functions, one to a file, and the rule that picks one. Arrays only."""
