"""The low-rank (Nyström) fit of the one-step model, whose time is linear in the number of rows."""
