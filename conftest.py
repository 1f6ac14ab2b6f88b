"""Settings for the tests and for the examples in the docstrings."""

import gc
import itertools

import jax
import pytest
from hypothesis import HealthCheck, settings

import wedgejax
from tests.support import programs

# Tracing would spend a tenth of its time collecting garbage, and another on the source lines of operations.
gc.set_threshold(100_000)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=200,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jax.numpy, wedgejax=wedgejax)


# JAX's caches ignore the flag. Without this in their keys, a test could get a program compiled for another.
_optimisation = jax.make_user_context(False)


@pytest.fixture(autouse=True)
def _quicker_compilation(request):
    """Tests of accuracy compile as users do. The others save half of the time."""
    marker = request.node.get_closest_marker("unoptimised")
    is_quick = marker.args != (False,) if marker else isinstance(request.node, pytest.DoctestItem)
    jax.config.update("jax_disable_most_optimizations", is_quick)
    with _optimisation(is_quick):
        yield


_files = itertools.count(1)


@pytest.fixture(autouse=True, scope="module")
def _bounded_memory():
    """A process that kept every program would grow to 11 GB. Files share some, so only a few clear them."""
    yield
    if next(_files) % 8 == 0:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def program(request):
    """Which of the shared programs a test runs on. The default is the small one."""
    with programs.using(request.param):
        yield request.param


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under `--dist loadgroup` a file stays in one process, which then compiles each program once."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.nodeid.partition("::")[0]))
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)
