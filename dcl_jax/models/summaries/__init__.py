"""Gaussian process regression from summary statistics of a whole run straight to θ.

This kind of model is called the summaries. Unlike the others, it predicts no outputs.
"""
