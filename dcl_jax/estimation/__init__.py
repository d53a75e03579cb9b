"""Trials, the vote, intervals and warnings; `fit` and `identify`."""
