"""Module names for pickles. New pickles name public modules, and old ones with private names still load."""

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
    """Set `__module__` to the package for each function and class in its `__all__`.

    The package's former private modules become aliases of it.
    """
    module = sys.modules[package]
    for name in module.__all__:
        if callable(value := getattr(module, name)):
            value.__module__ = package
    for former in _FORMER_MODULES.get(package, ()):
        sys.modules[f"{package}.{former}"] = module
