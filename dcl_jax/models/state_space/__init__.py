"""A state-space model that is learned, and read, through a Kalman filter."""
