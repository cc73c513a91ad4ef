"""Running selection on a solved model, and recording the outcome as plain data."""
