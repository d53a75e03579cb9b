"""The model form, its Jacobians and its rollouts."""
