"""Predictors that read a window of the past, and look some rows ahead."""
