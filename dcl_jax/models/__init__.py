"""Models that predict a recording under each θ: one interface, and one folder for each kind."""
