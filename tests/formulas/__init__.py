"""The series, their bounds and the special functions."""
