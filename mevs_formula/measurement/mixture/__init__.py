"""The distribution of the true values, fitted through the error."""
