"""What the methods share: assembling equations, following their root, and the fitted model."""
