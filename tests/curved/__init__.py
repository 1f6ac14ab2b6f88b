"""`wedgejax.curved`."""
