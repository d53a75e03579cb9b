"""Columns, recordings, streams and their cleaning."""
