"""Calling LAPACK on one matrix at a time.

jaxlib 0.10 shares a batch out among XLA's threads, and waits for them on one of those threads.
When every thread waits, as with more CPU devices than cores, the program hangs.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jkf._linalg import flow

Result = TypeVar("Result")


def one_at_a_time(routine: Callable[..., Result], *matrices: Array) -> Result:
    """`routine(*matrices)`, without a derivative. Under `vmap`, a CPU loops over the batch."""
    call = custom_vmap(lambda *matrices: routine(*matrices))  # it would pass on any defaults

    @call.def_vmap
    def over_batch(size: int, batched: list[bool], *matrices: Array) -> tuple[Result, Result]:
        def one(_: None, i: Array) -> tuple[None, Result]:
            return None, call(
                *(a[i] if own else a for a, own in zip(matrices, batched, strict=True))
            )

        results = lax.platform_dependent(
            cpu=lambda: flow.scan(one, None, jax.numpy.arange(size))[1],
            default=lambda: jax.vmap(routine, [0 if own else None for own in batched])(*matrices),
        )
        return results, jax.tree.map(lambda _: True, results)

    return call(*lax.stop_gradient(matrices))
