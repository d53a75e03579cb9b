"""This package holds columns, recordings and streams of them, and cleans them for the models."""
