"""`wedgejax.piecewise`."""
