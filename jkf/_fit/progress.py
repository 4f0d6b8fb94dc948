"""The progress bar of a fit. The host moves it, so no compiled program holds a callback."""

import contextlib
from collections.abc import Callable, Iterator

from jax import Array

from jkf._loop.progress import progress_bar

Tick = Callable[[Array | float, int], None]
"""Takes the log-likelihood, and how many more of the bar's units are done."""


def unseen(log_likelihood: Array | float, count: int) -> None:
    """The tick of a fit without a bar."""


def as_likelihood(value: float) -> str:
    return f"log-likelihood {value:.4f}"


@contextlib.contextmanager
def showing(
    shown: bool, unit: str, described: Callable[[float], str] = as_likelihood
) -> Iterator[Tick]:
    if not shown:
        yield unseen
        return
    with progress_bar(True, desc="fit", unit=f" {unit}") as bar:

        def tick(log_likelihood: Array | float, count: int) -> None:
            bar.set_postfix_str(described(float(log_likelihood)), refresh=False)
            bar.update(count)

        yield tick
