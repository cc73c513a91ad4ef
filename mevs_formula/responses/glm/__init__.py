"""A response that has a mean and a variance function."""
