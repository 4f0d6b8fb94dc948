"""Settings for the tests and for the examples in docstrings."""

import gc
import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import settings

import jkf

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)

# Tracing makes millions of objects, under deep stacks. These two save a quarter of the time.
gc.set_threshold(200_000, 30, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

# Workers share what they compile, and a second run finds it too.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / "build/compiled"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace, tmp_path):
    doctest_namespace.update(jax=jax, jnp=jnp, jkf=jkf, np=np, folder=tmp_path)
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def _strict_ranks(request):
    """jkf must not lean on silent broadcasting. Peers and users' code in the docs may."""
    lenient = request.node.get_closest_marker("lenient")
    with jax.numpy_rank_promotion("allow" if lenient else "raise"):
        yield


@pytest.fixture(autouse=True)
def _quick_compilation(request):
    """Most tests spend their time compiling, which takes half as long without LLVM's optimiser."""
    quick = request.node.get_closest_marker("optimized") is None
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Each compiled kernel holds memory maps, of which a process has only so many."""
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps") as maps:
            if sum(1 for _ in maps) > 25_000:
                jax.clear_caches()
