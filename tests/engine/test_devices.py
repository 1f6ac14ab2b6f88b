"""Several CPU devices and several processes. Each test starts a process, to set the device count."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT, sharded

pytestmark = pytest.mark.slow


def python(*arguments):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_two_processes_over_loopback(tmp_path):
    picture = tmp_path / "picture.png"
    output = python("examples/many_devices.py", "--processes", "2", "--size", "1001", "--plot", picture)
    assert output.count("1,004 wedges on 4 devices") == output.count("Check passed") == 2
    assert picture.stat().st_size > 5000


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.newest] if x == "known_layouts" else []) for x in sharded.CHECKS],
)
def test_on_four_devices(name):
    assert python("-m", "tests.support.sharded", name).split() == ["passed"]
