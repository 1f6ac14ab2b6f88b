"""The public functions of a wedge."""
