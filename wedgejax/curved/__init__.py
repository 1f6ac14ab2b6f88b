"""A diffusion between curved boundaries, with a leak and a changing drift, by an integral equation."""

from wedgejax import _names
from wedgejax.curved._inverse.boundaries import Boundaries
from wedgejax.curved._inverse.invert import invert
from wedgejax.curved._law import Law
from wedgejax.curved._solve import solve

__all__ = ["solve", "Law", "invert", "Boundaries"]
_names.publish(__name__)
