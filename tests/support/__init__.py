"""What the tests share: oracles, families of problems, compiled programs and data."""

from pathlib import Path

DATA = Path(__file__).parent
ROOT = DATA.parents[1]
