"""Estimating equations, their root, and the sandwich."""
