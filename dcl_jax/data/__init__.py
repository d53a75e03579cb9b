"""This package defines recordings and their columns, and cleans recordings for the models."""
