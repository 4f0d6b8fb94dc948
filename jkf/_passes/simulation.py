"""Drawing one run of states and measurements."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry_2x32
from jax.scipy.special import ndtri
from jax.typing import DTypeLike

from jkf._linalg import flow
from jkf._linalg.factor import is_semidefinite, ldl
from jkf._linalg.products import entry, mm, mv, symmetrize
from jkf._loop import settling
from jkf._loop.job import Job
from jkf._loop.plan import Plan, Structure
from jkf._loop.planned import planned
from jkf._loop.program import Role
from jkf._loop.recursion import Carry, Recursion, Row
from jkf._model.angles import Angles, wrapped
from jkf._model.base import BaseModel
from jkf._model.calling import Functions, functions_of
from jkf._model.dtypes import Numbers
from jkf._model.fields import Fields, split_fields
from jkf._model.nonlinear import has_noise_functions
from jkf._model.switching import SwitchingModel, modes_of
from jkf._passes.prior import prior_cov
from jkf._steps import forward
from jkf._types import ABSENT

Tree = TypeVar("Tree")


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


class _Mode(NamedTuple):
    """One model's constant part, or its tables."""

    fields: Fields
    factors: tuple[Array, ...]
    """From a step's normal draws to G w and E v. None of them if the noise follows the state."""


class _System(NamedTuple):
    modes: tuple[_Mode, ...]
    transition: Array = ABSENT


class _Place(NamedTuple):
    x: Array
    mode: Array | None = None


class _Run(NamedTuple):
    constant: _System
    varying: _System
    functions: tuple[Functions | None, ...]
    angles: Angles
    first: _Place
    normals: Array
    u: Numbers | None
    length: Array | None


class Drawn(NamedTuple):
    x: Array
    y: Array
    mode: Array | None = None


def _chosen(chances: Array, normal: Array) -> Array:
    """A mode, from a normal draw."""
    total, count = 0.5 * (1 + lax.erf(normal * 0.5**0.5)) * jnp.sum(chances), len(chances)
    below = jnp.sum(jnp.where(np.tri(count - 1, count, dtype=bool), chances[None], 0), axis=1)
    return jnp.sum(below <= total, dtype=jnp.int32)


def of_mode(mode: Array | None, each: Sequence[Tree]) -> Tree:
    found = each[0]
    for i, own in enumerate(each[1:], 1):
        found = flow.select(jnp.equal(mode, i), own, found)  # type: ignore[arg-type]
    return found


def _noises(
    functions: Functions | None, mode: _Mode, x: Array, normals: Array, sensors: int
) -> tuple[Array, Array]:
    """The process noise takes the first draws, and the measurement's the last."""
    if mode.factors:
        return mv(mode.factors[0], normals), mv(mode.factors[1], normals)
    loading, q, r = None, mode.fields.Q, mode.fields.R
    if functions is not None:
        r = functions.measurement_noise(x, mode.fields, sensors)
        if functions.shapes_process_noise:
            loading, q = functions.noise_source(x, mode.fields)
    w = mv(covariance_factor(q), normals[: len(q)])
    return w if loading is None else mv(loading, w), mv(covariance_factor(r), normals[-sensors:])


def _pass(plan: Plan, run: _Run) -> Drawn:
    def step(carry: Carry[None, _Place], row: Row) -> tuple[Carry[None, _Place], Drawn]:
        (x, mode), (normals, u), following = carry.means, row.data, None
        if mode is not None:
            chances = (
                run.constant.transition if row.system.transition is None else row.system.transition
            )
            following, normals = _chosen(entry(chances, mode), normals[0]), normals[1:]
        states, readings = [], []
        for fixed, now, functions in zip(
            run.constant.modes, row.system.modes, run.functions, strict=True
        ):
            own = _Mode((fixed.fields | now.fields)._replace(u=u), now.factors or fixed.factors)
            if functions is None:
                ahead = forward.expected_state(x, own.fields)
                y = forward.expected_measurement(x, own.fields)
            else:
                ahead, y = functions.transition(x, u), functions.measurement(x, u)
            w, v = _noises(functions, own, x, normals, len(y))
            states.append(wrapped(ahead + w, run.angles.state))
            readings.append(wrapped(y + v, run.angles.measurement))
        place = _Place(of_mode(following, states), following)
        return Carry(None, place), Drawn(x, of_mode(mode, readings), mode)

    recursion = Recursion(
        step, Carry(None, run.first), run.varying, (run.normals, run.u), length=run.length
    )
    return settling.run(plan, recursion)[1]


def _with_factors(model: BaseModel) -> tuple[_Mode, _Mode]:
    """The constant part and the tables of a model whose noise is known beforehand."""
    constant, varying = split_fields(model)
    axes = [0 if name in model.varying else None for name in "QRNGE"]
    factor_of = jax.vmap(noise_factors, axes) if 0 in axes else noise_factors
    factors = factor_of(*(vars(model).get(name, ABSENT) for name in "QRNGE"))
    return _Mode(constant, () if 0 in axes else factors), _Mode(
        varying, factors if 0 in axes else ()
    )


def _process_noises(model: BaseModel, u: Numbers | None) -> int:
    functions, (constant, varying) = functions_of(model), split_fields(model)
    if functions is None or not functions.shapes_process_noise:
        return len(model.diffuse)
    fields = constant | jax.tree.map(lambda table: table[0], varying._replace(u=u))  # type: ignore[arg-type]
    return jax.eval_shape(Functions.noise_source, functions, model.m0, fields)[1].shape[0]


def simulate_one(
    key: Array, model: BaseModel, u: Numbers | None, steps: int, length: Array | None = None
) -> Drawn:
    """The steps beyond `length` are padding."""
    modes, switches = [own._in_full() for own in modes_of(model)], isinstance(model, SwitchingModel)
    states, (fixed, timed) = len(model.diffuse), split_fields(model)
    if switches or has_noise_functions(model):
        parts = [tuple(_Mode(fields, ()) for fields in split_fields(own)) for own in modes]
        noises = switches + max(_process_noises(own, u) for own in modes) + model.sensors
    else:
        parts = [_with_factors(modes[0])]
        noises = (parts[0][0].factors or parts[0][1].factors)[0].shape[-1]
    at_first = states + switches
    used = None if length is None else at_first + length * noises
    normals = standard_normals(key, at_first + steps * noises, model._dtype, used)
    mode = _chosen(model._field("prior"), normals[states]) if switches else None
    starts = [
        own._first_mean() + mv(covariance_factor(prior_cov(own)[0]), normals[:states])
        for own in modes
    ]
    run = _Run(
        _System(tuple(own[0] for own in parts), fixed.transition),
        _System(tuple(own[1] for own in parts), timed.transition),
        tuple(map(functions_of, modes)),
        model._angles,
        _Place(wrapped(of_mode(mode, starts), model._angles.state), mode),
        normals[at_first:].reshape(steps, noises),
        u,
        length,
    )
    structure = Structure(states, model.sensors, steps, nonlinear=any(run.functions))
    of_model = len(jax.tree.leaves(run[:3]))
    roles = [Role.MODEL] * of_model + [Role.DATA] * (len(jax.tree.leaves(run)) - of_model)
    return planned(Job(_pass), run, structure, roles)
