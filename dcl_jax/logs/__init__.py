"""This package reads users' logs into runs, and writes output files safely.

A reader in `formats` gives one series for each channel. `parts` and `picking` gather the series
into tables of the requested columns, and `runs` cuts each table into evenly sampled runs. `logs` is
the entry point.
"""
