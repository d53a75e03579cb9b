"""The public recipes: fit, identify, the pure estimator, and the searches on a model's loss."""
