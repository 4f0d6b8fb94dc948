"""Drawing one run of states and measurements."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.random import threefry_2x32
from jax.scipy.special import ndtri
from jax.typing import DTypeLike

from jkf._linalg.factor import is_semidefinite, ldl
from jkf._linalg.products import mm, mv, symmetrize
from jkf._loop import settling
from jkf._loop.job import Job
from jkf._loop.plan import Plan, Structure
from jkf._loop.planned import planned
from jkf._loop.program import Role
from jkf._loop.recursion import Carry, Recursion, Row
from jkf._model.base import BaseModel
from jkf._model.dtypes import Numbers
from jkf._model.fields import Fields, split_fields
from jkf._model.nonlinear import Functions, functions_of
from jkf._passes.prior import prior_cov
from jkf._steps import forward
from jkf._types import ABSENT


def covariance_factor(cov: Array) -> Array:
    """C with C Cᵀ = cov, singular or not. NaN if it is not a covariance."""
    cov = symmetrize(cov)
    return jnp.where(is_semidefinite(cov), ldl(cov).factor(), jnp.nan)


def noise_factors(
    q: Array, r: Array, n: Array | None, g: Array | None, e: Array | None
) -> tuple[Array, Array]:
    """The maps from one vector of standard normals to G w and to E v."""
    n = jnp.zeros((len(q), len(r)), q.dtype) if n is None else n
    joint = covariance_factor(jnp.block([[q, n], [n.T, r]]))
    process, measurement = joint[: len(q)], joint[len(q) :]
    return process if g is None else mm(g, process), measurement if e is None else mm(
        e, measurement
    )


def standard_normals(key: Array, size: int, dtype: DTypeLike, used: Array | None = None) -> Array:
    """Draws from 32 random bits each, good to 7 digits and out to 6.3 standard deviations.

    JAX's float64 normals take three times as long, which would be most of a study. These also
    give float32 and float64 the same noise. If only so many are `used`, those are the draws of
    that size.
    """
    # `jax.random.bits` would throw away half of each block that the generator makes.
    counts = jnp.arange(size + size % 2, dtype=jnp.uint32)
    half, own_half = counts.shape[0] // 2, None if used is None else (jnp.uint32(used) + 1) // 2
    if own_half is not None:
        counts = jnp.concatenate([counts[:half], counts[:half] + own_half])
    bits = threefry_2x32(jax.random.key_data(key), counts)
    if own_half is not None:
        bits = lax.dynamic_update_slice_in_dim(bits, bits[half:], own_half, 0)
    bits = bits[:size]
    depth = ndtri(((bits >> 1).astype(jnp.float32) + 0.5) * 2.0**-32)
    return jnp.where(bits & 1 == 0, depth, -depth).astype(dtype)


class _System(NamedTuple):
    fields: Fields
    factors: tuple[Array, ...]


class _Run(NamedTuple):
    constant: _System
    varying: _System
    functions: Functions | None
    first: Array
    normals: Array
    u: Numbers | None
    length: Array | None


def _pass(plan: Plan, run: _Run) -> tuple[Array, Array]:
    def step(carry: Carry[None, Array], row: Row) -> tuple[Carry[None, Array], tuple[Array, Array]]:
        x, (normals, u) = carry.means, row.data
        fields = (run.constant.fields | row.system.fields)._replace(u=u)
        process, measurement = row.system.factors or run.constant.factors
        if run.functions is None:
            ahead, y = forward.expected_state(x, fields), forward.expected_measurement(x, fields)
        else:
            ahead, y = run.functions.transition(x, u), run.functions.measurement(x, u)
        return Carry(None, ahead + mv(process, normals)), (x, y + mv(measurement, normals))

    recursion = Recursion(
        step, Carry(None, run.first), run.varying, (run.normals, run.u), length=run.length
    )
    return settling.run(plan, recursion)[1]


def simulate_one(
    key: Array, model: BaseModel, u: Numbers | None, steps: int, length: Array | None = None
) -> tuple[Array, Array]:
    """The steps beyond `length` are padding."""
    model = model._in_full()
    constant, varying = split_fields(model)
    axes = [0 if name in model.varying else None for name in "QRNGE"]
    factor_of = jax.vmap(noise_factors, axes) if 0 in axes else noise_factors
    factors = factor_of(*(vars(model).get(name, ABSENT) for name in "QRNGE"))

    states, noises = len(model.diffuse), factors[0].shape[-1]
    used = None if length is None else states + length * noises
    normals = standard_normals(key, states + steps * noises, model._dtype, used)
    run = _Run(
        _System(constant, () if 0 in axes else factors),
        _System(varying, factors if 0 in axes else ()),
        functions_of(model),
        model._first_mean() + mv(covariance_factor(prior_cov(model)[0]), normals[:states]),
        normals[states:].reshape(steps, noises),
        u,
        length,
    )
    structure = Structure(states, model.sensors, steps, nonlinear=run.functions is not None)
    of_model = len(jax.tree.leaves(run[:3]))
    roles = [Role.MODEL] * of_model + [Role.DATA] * (len(jax.tree.leaves(run)) - of_model)
    return planned(Job(_pass), run, structure, roles)
