"""Each function keeps within twice the errors that docs/performance.md states, against ball arithmetic."""

import re

import pytest

from tests.support import ROOT, limits, programs, scores

pytestmark = programs.shared


def test_the_limits_come_from_the_manuals_table_and_each_row_is_scored():
    page = (ROOT / "docs/performance.md").read_text("utf-8")
    section = page.partition("\n## Accuracy\n")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| ([^|]+) \| \d+ \| (.+) \|$", section, re.MULTILINE)
    assert {row: tuple(map(float, cells.split("|"))) for row, cells in rows} == limits.STATED
    assert scores.ROWS.keys() == limits.STATED.keys()


@pytest.mark.slow
@programs.on_both
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("row", scores.MAIN)
def test_a_main_function(program, row, dtype):
    limits.assert_within(row, dtype, *scores.ROWS[row](dtype, 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "dtype"),
    [("small", "float64"), ("small", "float32"), ("large", "float64")],
    indirect=["program"],
)
@pytest.mark.parametrize("row", [row for row in scores.ROWS if row not in scores.MAIN])
def test_another_function(program, row, dtype):
    """The large programs in float32 are left out, as they take too long to compile."""
    limits.assert_within(row, dtype, *scores.ROWS[row](dtype, 1))
