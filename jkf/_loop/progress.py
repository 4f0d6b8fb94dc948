"""Progress bars, for people only: logs and pipes stay clean."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

DELAY = 1
"""Seconds of work before a bar appears."""


def someone_is_watching() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(shown: bool, **options: object) -> "tqdm":
    from tqdm import tqdm

    return tqdm(disable=not shown, delay=DELAY, leave=False, **options)
