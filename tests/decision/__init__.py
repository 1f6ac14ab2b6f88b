"""`wedgejax.decision`."""
