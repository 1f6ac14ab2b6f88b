"""The module names in pickles: new ones hold public names, and the private names in old ones still load."""

import sys

# Private modules that earlier releases wrote into pickles, by the public module that has their contents.
_FORMER_MODULES = {
    "wedgejax": (
        "_survival",
        "_exit",
        "_mean",
        "_discount",
        "_position",
        "_quantile",
        "_sampling",
        "_critical",
        "_calibration.interface",
    ),
}


def publish(package: str) -> None:
    """Make each function and class in the package's `__all__` name the package, and not a private file."""
    module = sys.modules[package]
    for name in module.__all__:
        if callable(value := getattr(module, name)):
            value.__module__ = package
    for former in _FORMER_MODULES.get(package, ()):
        sys.modules[f"{package}.{former}"] = module
