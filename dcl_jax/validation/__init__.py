"""Cross-validation samples the known runs, forms folds, and sets the weights and intervals."""
