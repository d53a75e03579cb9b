"""From a model and a recording to parameters."""
