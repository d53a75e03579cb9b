"""The models predict a recording under each θ. They share one interface, in a folder per kind."""
