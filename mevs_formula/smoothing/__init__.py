"""Smooth terms: penalised splines and the kernel profile. Each wraps any score."""
