"""Selection among too many terms to fit at once: screen them, then fit and select among those that pass."""
