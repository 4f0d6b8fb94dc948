"""A progress bar that a compiled loop can move."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
from jax import Array

from jkf._loop.progress import progress_bar

if TYPE_CHECKING:
    from tqdm import tqdm

_open_bars: list["tqdm"] = []


def _show(log_likelihood: Array) -> None:
    for bar in _open_bars[-1:]:
        bar.set_postfix_str(f"log-likelihood {float(log_likelihood):.4f}", refresh=False)
        bar.update()


def tick(shown: bool, log_likelihood: Array) -> None:
    """Count one step. Without a bar, the compiled loop holds no callback."""
    if shown:
        jax.debug.callback(_show, log_likelihood)


@contextlib.contextmanager
def showing(shown: bool) -> Iterator[None]:
    if not shown:
        yield
        return
    with progress_bar(True, desc="fit", unit=" steps") as bar:
        _open_bars.append(bar)
        try:
            yield
            jax.effects_barrier()
        finally:
            _open_bars.pop()
