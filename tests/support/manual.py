"""The code in the README and in the manual that is no doctest."""

import re

from tests.support import ROOT


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def python_block(page):
    (block,) = python_blocks(page)
    return block
