"""This package scores a model on runs with known parameters, and writes its test report."""
