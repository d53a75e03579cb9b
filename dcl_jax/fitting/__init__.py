"""The two ways to fit a model, and what Algorithm 1 offers beyond prediction."""
