"""The state-space model written out as differential equations."""
