"""A sparse state-space model, learned by the prediction-error method through a Kalman filter."""
