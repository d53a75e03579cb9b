"""This package tracks a changing θ, forecasts, linearises models and designs test inputs."""
