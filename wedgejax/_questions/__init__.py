"""The public functions of a wedge, in one file for each question. They share `checked` and `inversion`."""
