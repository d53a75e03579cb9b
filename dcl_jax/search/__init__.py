"""Grid search and gradient refinement, on any loss."""
