"""Files: logs, models and configs."""
