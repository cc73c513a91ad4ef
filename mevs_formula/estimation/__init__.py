"""Putting a design, its errors and a score together, and solving the full model."""
