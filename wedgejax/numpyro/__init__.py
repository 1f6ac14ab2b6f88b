"""The exit time and side as NumPyro distributions. They need the `numpyro` extra."""

try:
    import numpyro  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError(
        'wedgejax.numpyro needs NumPyro. In a checkout of wedgejax, run: pip install ".[numpyro]"'
    ) from error

from wedgejax import _names
from wedgejax.numpyro._corridor import CorridorExit
from wedgejax.numpyro._curved import CurvedExit
from wedgejax.numpyro._trials import _Trials
from wedgejax.numpyro._wedge import WedgeExit

__all__ = ["WedgeExit", "CorridorExit", "CurvedExit"]
_names.publish(__name__)
_Trials.__module__ = __name__  # pickles of a distribution's support refer to it by this module
