"""Penalties, their path, and the losses and criteria that choose a point of it."""
