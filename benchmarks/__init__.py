"""Measurements for docs/performance.md. Each is a ratio to a baseline taken in the same run."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # for the shared `support` package
