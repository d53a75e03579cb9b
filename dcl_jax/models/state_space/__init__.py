"""A sparse state-space model, learned by the prediction-error method through a Kalman filter.

`field`, `form` and `terms` define the model. `fit` learns it: `structure_search` chooses the
states, and `training` chooses the terms and fits the weights and the noise. `model` and
`iterated_filter` then identify θ from a query.
"""
