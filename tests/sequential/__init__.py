"""`wedgejax.sequential`."""
