"""This package reads users' logs into runs.

A reader in `formats` gives one series for each channel. `listing` numbers the series, `parts` and
`picking` gather them into tables of the requested columns, and `runs` cuts each table into evenly
sampled runs. `reading` is the entry point.
"""
