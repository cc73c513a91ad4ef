"""Text to terms: the syntax, R's functions, factors and bases."""
