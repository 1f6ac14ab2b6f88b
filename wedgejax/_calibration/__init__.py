"""`calibrate` and `fit`: two goals for one search, with one rule for the derivatives of its result."""
