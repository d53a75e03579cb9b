"""This package minimises any loss over θ, by grid search and by gradient refinement."""
