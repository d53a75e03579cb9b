"""Tracking, forecasting and input design."""
