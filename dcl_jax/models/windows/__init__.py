"""NARX models whose weights vary with θ, which makes them linear parameter-varying (LPV).

NARX stands for nonlinear autoregressive with exogenous inputs. Each model predicts the outputs from
a window of past outputs and inputs, so they are called windows for short.
"""
