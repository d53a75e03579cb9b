"""Identification by a one-step model, whether low-rank or from Algorithm 1."""
