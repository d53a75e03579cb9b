"""This package holds what the studies share."""
