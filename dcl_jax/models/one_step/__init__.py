"""The kernel one-step model, its low-rank fit, and the estimation of θ with it."""
