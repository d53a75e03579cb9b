"""Cross-validation: the sample of known runs, its folds, the weights, and the intervals."""
