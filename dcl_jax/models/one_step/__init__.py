"""The one-step model, whether low-rank or from Algorithm 1, and identification by it."""
