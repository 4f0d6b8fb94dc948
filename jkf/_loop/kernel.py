"""Asking XLA to compile a whole loop into one CPU kernel.

Otherwise each operation in a loop's body is a task of its own, and dispatch costs more than
the arithmetic. The request is not a public contract of XLA. It cannot take library calls,
scatters or sorts, so it goes only around jkf's own arithmetic on small matrices, and only on
JAX versions that the tests have covered. `JKF_SINGLE_KERNEL=0` turns it off.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

COVERED_VERSIONS = ((0, 10), (0, 12))


def enabled() -> bool:
    covered = jax.__version_info__[:2] in COVERED_VERSIONS
    return covered and os.environ.get("JKF_SINGLE_KERNEL", "1") != "0"


def as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    if not enabled():
        return function(*args)
    outputs = jax.jit(function)(*args)
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
