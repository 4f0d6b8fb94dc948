"""Expectation-maximisation.

By Fisher's identity, the score holds the same expectations as the E-step: for a noise of
covariance S over n steps, Σ E[w wᵀ] = n S + 2 S (∂ log L / ∂S) S. So the M-step is read off the
closed-form score, and takes gaps, inputs and diffuse priors as the score does.
"""

import dataclasses
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jkf._fit import progress as bars
from jkf._fit.descent import Path
from jkf._fit.driver import for_each_fit, read_progress, read_series
from jkf._fit.objective import Objective
from jkf._fit.probing import first_spacing, precision
from jkf._fit.result import FitResult, conclude
from jkf._fit.search import Outcome
from jkf._fit.status import FitStatus, first_that_holds
from jkf._fit.structures import FieldStructure, Free, FreeFields, read_free
from jkf._fit.survey import survey
from jkf._inference.arguments import Arguments, read_form
from jkf._inference.likelihood import run_likelihood
from jkf._inference.series import in_one_dtype
from jkf._inference.smoothing import run_smoother
from jkf._linalg import flow
from jkf._linalg.factor import ldl
from jkf._linalg.products import mm, mv, sandwich, symmetrize
from jkf._model import data
from jkf._model.arrays import as_count, one_of
from jkf._model.base import STATIONARY
from jkf._model.fields import split_fields
from jkf._model.linear import Model
from jkf._types import Numeric

_NOISES, _LOADINGS = ("Q", "R", "P0"), ("F", "H", "m0")


def _score(
    model: Model, names: set[str], series: Arguments, form: str
) -> tuple[Array, dict[str, Array]]:
    def total(fields: dict[str, Array]) -> Array:
        return jnp.sum(run_likelihood(series._replace(model=model._with(**fields)), form).value)

    return jax.value_and_grad(total)({name: vars(model)[name] for name in names})


def _new_noises(model: Model, score: dict[str, Array], y: Array) -> Model:
    series, steps = y[..., 0, 0].size, y.shape[-2]
    counts = {"Q": series * max(steps - 1, 1), "R": series * steps, "P0": series}

    def expected(cov: Array, slope: Array, count: int) -> Array:
        return symmetrize(cov + 2 / count * sandwich(cov, slope))

    new = {
        name: expected(vars(model)[name], score[name], counts[name])
        for name in score.keys() - {"N"}
    }
    if "N" in score:
        k, half = len(model.Q), score["N"] / 2
        n = jnp.asarray(model.N)
        joint = jnp.block([[model.Q, n], [n.T, model.R]])
        joint = expected(joint, jnp.block([[score["Q"], half], [half.T, score["R"]]]), counts["R"])
        new |= {"Q": joint[:k, :k], "N": joint[:k, k:], "R": joint[k:, k:]}
    return model._with(**new)


def _new_loadings(model: Model, score: dict[str, Array], series: Arguments, form: str) -> Model:
    """Each is a regression on the smoothed states, solved by one Newton step."""
    new, fields, n = {}, split_fields(model)[0], len(model.diffuse)
    if "m0" in score:
        count = series.y[..., 0, 0].size
        new["m0"] = vars(model)["m0"] + mv(vars(model)["P0"], score["m0"]) / count
    for name, noise, end in (("F", fields.Q, -1), ("H", fields.R, None)):
        if name in score:
            smoothed = run_smoother(series._replace(model=model), form)
            means, covs = smoothed.mean[..., :end, :].reshape(-1, n), smoothed.cov[..., :end, :, :]
            moments = mm(means.T, means) + jnp.sum(covs.reshape(-1, n, n), axis=0)
            new[name] = vars(model)[name] + mm(noise, score[name], ldl(moments).inverse())
    return model._with(**new)


def _iterate(
    series: Arguments, names: tuple[str, ...], form: str, most: int, show: bool
) -> tuple[Model, Path]:
    model, y = cast(Model, series.model), jnp.asarray(series.y)
    noises, loadings = set(names) - set(_LOADINGS), set(names) & set(_LOADINGS)

    def step(state: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        _, best, trial, path, last_gain = state
        value, score = _score(trial, noises, series, form)
        gain = value + path.value
        rises = gain > 0
        best, path = flow.select(rises, (trial, path.then(path.x, -value)), (best, path))
        bars.tick(show, value)
        # The gains shrink geometrically, and this is the sum of all that are still to come.
        remaining = jnp.where(
            (gain < last_gain) & (last_gain < jnp.inf), gain**2 / (last_gain - gain), jnp.inf
        )
        trial = _new_noises(trial, score, y)
        if loadings:
            trial = _new_loadings(trial, _score(trial, loadings, series, form)[1], series, form)
        return (
            rises & (jnp.maximum(remaining, gain) > 1e-8) & (path.steps < most),
            best,
            trial,
            path,
            gain,
        )

    worst = jnp.full((), jnp.inf, y.dtype)
    path = Path(worst, worst, jnp.int32(-1), jnp.full(most + 1, worst))
    _, model, _, path, _ = flow.while_loop(
        lambda s: s[0], step, (jnp.array(True), model, model, path, worst)
    )
    return model, path._replace(steps=jnp.maximum(path.steps, 0)).padded()


def _judge(objective: Objective, path: Path, most: int) -> Outcome:
    """EM crawls on a plateau as it does at the top, so the curvature gives the verdict."""
    x = objective.start
    movable = jnp.ones(len(x), bool)
    shape = survey(objective.loss, x, first_spacing(x), movable)
    status = first_that_holds(
        (path.value == jnp.inf, FitStatus.BAD_START),
        ((shape.promise < 1e-3 + precision(x).enough) & ~shape.saddle, FitStatus.CONVERGED),
        (path.steps >= most, FitStatus.MAX_STEPS),
        otherwise=FitStatus.STALLED,
    )
    return Outcome(status, path._replace(x=x), shape, jnp.array(True), ~movable)


@partial(jax.jit, static_argnames=("free", "form", "most", "independent", "show"))
def _run(
    arguments: Arguments, free: FreeFields, form: str, most: int, independent: bool, show: bool
) -> FitResult:
    def one(model: Model, y: Array, u: Array | None, _: None) -> FitResult:
        series = Arguments(model, y, u, gaps=arguments.gaps)
        fitted, path = _iterate(lax.stop_gradient(series), free.names, form, most, show)
        guess, model = model, model._with(**{name: vars(fitted)[name] for name in free.names})
        objective = Objective(free.start(fitted), model, y, u, None, free, form, gaps=series.gaps)
        out = FitResult._of(
            objective, _judge(lax.stop_gradient(objective), path, most), guess, "EM"
        )
        # The values are EM's own, and only the derivatives come by way of the free numbers.
        exact = {k: vars(model)[k] + (v - lax.stop_gradient(v)) for k, v in out.params.items()}
        return dataclasses.replace(out, model=model._with(**exact), params=exact)

    model, _, y, u = in_one_dtype(arguments.model, None, arguments.y, arguments.u)
    return for_each_fit(one, Arguments(model, y, u), None, independent)


def _check_free(model: Model, free: dict[str, FieldStructure]) -> None:
    for name in free:
        one_of("Each name that EM frees", name, (*_NOISES, *_LOADINGS, "N"))
    noise_of = {"F": "QG", "H": "RE"}
    involved = {*free, *"".join(noise_of.get(name, "") for name in free)}
    obstacles = {
        "a structure on a field": any(how is not None for how in free.values()),
        "a per-step field that is free, or is the noise of a free one": involved
        & set(model.varying),
        "P0='stationary' with F, Q or m0 free": model.P0 is STATIONARY
        and free.keys() & {"F", "Q", "m0"},
        "m0='stationary' with F free": model.m0 is STATIONARY and "F" in free,
        "a free prior that is diffuse": any(model.diffuse) and free.keys() & {"m0", "P0"},
        "correlated noise, unless Q, R and N are free and F and H are not": model.N is not None
        and free.keys() & set("QRNFH") != set("QRN"),
    }
    for obstacle in (name for name, applies in obstacles.items() if applies):
        raise ValueError(f"EM has no closed-form step for {obstacle}. Use jkf.fit.")


def fit_em(
    model: Model,
    y: Numeric,
    u: Numeric | None = None,
    *,
    free: Free = ("Q", "R"),
    form: str = "joseph",
    max_steps: int = 1000,
    independent: bool = False,
    progress: bool | None = None,
) -> FitResult[Model]:
    """Fit by expectation-maximisation, which never lowers the likelihood but is often slow.

    `free` names any of Q, R, N, F, H, m0 and P0. The other arguments are those of `fit`. A
    direction without noise in the first guess never gets any.

    >>> model = jkf.Model(F=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.fit_em(model, [2.0, -2.0, 2.0, -2.0], free="R").model.R.round(2))
    [[3.]]
    """
    data.check_linear(model, "fit_em")
    arguments = read_series(model, y, u, independent)
    data.refuse_unfittable(arguments.y)
    _check_free(model, read_free(free))
    show, most = read_progress(progress, arguments, independent), as_count("max_steps", max_steps)
    with bars.showing(show):
        out = _run(
            arguments, FreeFields.read(model, free), read_form(form), most, independent, show
        )
    return conclude(out)
