"""Comparisons that fail on NaN. NumPy's take NaN to equal NaN, so two refusals would pass for agreement."""

import numpy as np
from numpy import testing


def assert_allclose(actual, desired, *tolerances, equal_nan=False, **options):
    __tracebackhide__ = True
    testing.assert_allclose(actual, desired, *tolerances, equal_nan=equal_nan, **options)  # noqa: TID251


def assert_array_equal(actual, desired, equal_nan=False, **options):
    __tracebackhide__ = True
    testing.assert_array_equal(actual, desired, **options)  # noqa: TID251
    assert equal_nan or np.array_equal(actual, actual), "both have NaN; pass equal_nan=True if that is meant"
