"""Diagnostics check a query against the known runs, seek its faults, and screen those runs."""
