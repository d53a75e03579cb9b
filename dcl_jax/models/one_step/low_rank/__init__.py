"""The fit of the one-step model, linear in the number of rows."""
