"""This package holds `fit`, `identify`, the pure estimator, and the searches on a model's loss."""
