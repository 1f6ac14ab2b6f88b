"""`wedgejax.numpyro`. The `__init__.py` of `tests` keeps this folder from hiding NumPyro itself."""
