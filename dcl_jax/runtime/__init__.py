"""This package handles checks, memory, devices, processes and progress, and knows no modelling."""
