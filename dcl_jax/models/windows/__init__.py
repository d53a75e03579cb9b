"""NARX models whose weights vary with θ (linear parameter-varying, LPV): windows, for short."""
