"""Batches, programs, transformations and devices."""
