"""This package reads users' logs into runs.

A log is a file or a DataFrame, and a run is an unbroken recording. A reader in `formats` gives one
pandas series for each channel of a log. `listing` numbers the series, `parts` and `picking` gather
them into tables of the requested columns, and `runs` cuts each table into evenly sampled runs.
`reading` is the entry point, with `read_logs` and `LogFiles`.
"""
