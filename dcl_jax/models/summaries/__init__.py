"""Gaussian process regression from summary statistics of a whole run straight to θ."""
