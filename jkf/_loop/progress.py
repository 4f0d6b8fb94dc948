"""Progress bars, for people only: logs and pipes stay clean."""

import sys
from typing import Any


def someone_is_watching() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(shown: bool, **options: Any) -> Any:
    """A bar that appears only once the work has taken a second."""
    from tqdm import tqdm

    return tqdm(disable=not shown, delay=1, leave=False, **options)
