"""The check of a query against the known runs, its causes, and mislabelled runs."""
