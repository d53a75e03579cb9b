"""Tracking and input design."""
