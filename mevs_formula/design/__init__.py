"""A parsed formula and a table to arrays, for fitting and for new data."""
