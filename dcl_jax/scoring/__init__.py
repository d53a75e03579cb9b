"""Scoring a model on labelled runs, and the test report."""
