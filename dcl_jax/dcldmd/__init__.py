"""Algorithm 1 of the paper, its modes and its closed-loop spectrum."""
