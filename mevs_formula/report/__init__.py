"""The record of a fit, and what is made from it: predictions, summaries and plots."""
