"""`calibrate` and `fit`, which share their search and the implicit differentiation of its result."""
