"""Repeating a whole analysis: on resampled rows, or with other error sizes."""
