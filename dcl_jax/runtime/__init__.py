"""Checks, memory budgets, devices, processes and progress. Knows nothing of the field."""
