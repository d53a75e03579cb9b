"""One folder for each kind of predictor: how it is fitted, and how it scores a recording."""
