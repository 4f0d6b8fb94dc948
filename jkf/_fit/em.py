"""Expectation-maximisation.

By Fisher's identity, the score holds the same expectations as the E-step: for a noise of
covariance S over n steps, Σ E[w wᵀ] = n S + 2 S (∂ log L / ∂S) S. So the M-step is read off the
closed-form score, and takes gaps, inputs and diffuse priors as the score does.
"""

import dataclasses
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._fit import progress as bars
from jkf._fit.arithmetic import arithmetic_of, run_now
from jkf._fit.batches import Request, for_each_fit
from jkf._fit.evaluation import Route
from jkf._fit.evaluator import Evaluator
from jkf._fit.objective import Objective, Series
from jkf._fit.path import Path
from jkf._fit.probing import DENSE_UP_TO, first_spacing, precision
from jkf._fit.result import FitResult, conclude
from jkf._fit.search import Outcome
from jkf._fit.status import FitStatus, first_that_holds
from jkf._fit.structures import FieldStructure, Free, FreeFields, read_free
from jkf._fit.survey import survey
from jkf._fit.task import Losses
from jkf._inference.arguments import Arguments, read_form
from jkf._inference.likelihood import run_likelihood
from jkf._inference.series import in_one_type
from jkf._inference.smoothing import run_smoother
from jkf._linalg import flow
from jkf._linalg.factor import ldl
from jkf._linalg.products import mm, mv, sandwich, symmetrize
from jkf._loop.job import Job
from jkf._loop.whole import compiled
from jkf._model import data
from jkf._model.arrays import as_count, concrete, one_of
from jkf._model.base import STATIONARY
from jkf._model.fields import split_fields
from jkf._model.linear import Model
from jkf._types import Numeric

_NOISES, _LOADINGS = ("Q", "R", "P0"), ("F", "H", "m0")
_STEPS_BETWEEN_TICKS = 20


def _score(
    model: Model, names: set[str], series: Series, form: str
) -> tuple[Array, dict[str, Array]]:
    def total(fields: dict[str, Array]) -> Array:
        return jnp.sum(run_likelihood(series.under(model._with(**fields)), form).value)

    return jax.value_and_grad(total)({name: vars(model)[name] for name in names})


def _new_noises(model: Model, score: dict[str, Array], series: Series, free: FreeFields) -> Model:
    """The step for a diagonal covariance is the diagonal of that for a full one."""
    count, steps = series.y[..., 0, 0].size, jnp.asarray(series.steps, series.y.dtype)
    counts: dict[str, Array | int] = {
        "Q": count * jnp.maximum(steps - 1, 1),
        "R": count * steps,
        "P0": count,
    }

    def expected(cov: Array, slope: Array, count: Array | int) -> Array:
        return symmetrize(cov + 2 / count * sandwich(cov, slope))

    new = {
        name: expected(vars(model)[name], score[name], counts[name])
        for name in sorted(score.keys() - {"N"})
    }
    if "N" in score:
        k, half = len(model.Q), score["N"] / 2
        n = jnp.asarray(model.N)
        joint = jnp.block([[model.Q, n], [n.T, model.R]])
        joint = expected(joint, jnp.block([[score["Q"], half], [half.T, score["R"]]]), counts["R"])
        new |= {"Q": joint[:k, :k], "N": joint[:k, k:], "R": joint[k:, k:]}
    for part in free.parts:
        if part.name in new and not part.mask.all():
            new[part.name] = jnp.where(part.mask, new[part.name], vars(model)[part.name])
    return model._with(**new)


def _new_loadings(model: Model, score: dict[str, Array], series: Series, form: str) -> Model:
    """Each is a regression on the smoothed states, solved by one Newton step."""
    new, fields, n = {}, split_fields(model)[0], len(model.diffuse)
    if "m0" in score:
        count = series.y[..., 0, 0].size
        new["m0"] = vars(model)["m0"] + mv(vars(model)["P0"], score["m0"]) / count
    for name, noise, end in (("F", fields.Q, series.steps - 1), ("H", fields.R, series.steps)):
        if name in score:
            smoothed = run_smoother(series.under(model), form)
            steps = smoothed.mean.shape[-2]
            counted = (jnp.arange(steps, dtype=jnp.int32) < end)[None, :, None]
            means = jnp.where(counted, smoothed.mean.reshape(-1, steps, n), 0).reshape(-1, n)
            covs = jnp.where(counted[..., None], smoothed.cov.reshape(-1, steps, n, n), 0)
            moments = mm(means.T, means) + jnp.sum(covs, axis=(0, 1))
            new[name] = vars(model)[name] + mm(noise, score[name], ldl(moments).inverse())
    return model._with(**new)


class _Settings(NamedTuple):
    free: FreeFields
    form: str
    most: int


class _Climb(NamedTuple):
    go_on: Array
    best: Model
    trial: Model
    path: Path
    gain: Array
    """That of the last step."""

    @staticmethod
    def before(model: Model, most: int) -> "_Climb":
        worst = jnp.full((), jnp.inf, model._dtype)
        path = Path(worst, worst, jnp.int32(-1), jnp.full(most + 1, worst))
        return _Climb(jnp.array(True), model, model, path, worst)


@partial(jax.jit, static_argnums=0)
def _iterate(settings: _Settings, series: Series, start: _Climb, until: Array | int) -> _Climb:
    form, most, names = settings.form, settings.most, set(settings.free.names)
    noises, loadings = names - set(_LOADINGS), names & set(_LOADINGS)

    def step(last: _Climb) -> _Climb:
        value, score = _score(last.trial, noises, series, form)
        gain = value + last.path.value
        risen = last.trial, last.path.then(last.path.x, -value)
        best, path = flow.select(gain > 0, risen, (last.best, last.path))
        # The gains shrink geometrically, and this is the sum of all that are still to come.
        shrinks = (gain < last.gain) & (last.gain < jnp.inf)
        remaining = jnp.where(shrinks, gain**2 / (last.gain - gain), jnp.inf)
        trial = _new_noises(last.trial, score, series, settings.free)
        if loadings:
            trial = _new_loadings(trial, _score(trial, loadings, series, form)[1], series, form)
        go_on = (gain > 0) & (jnp.maximum(remaining, gain) > 1e-8) & (path.steps < most)
        return _Climb(go_on, best, trial, path, gain)

    return flow.while_loop(lambda last: last.go_on & (last.path.steps < until), step, start)


class _Top(NamedTuple):
    """Where the steps ended, as a point of a search by gradient."""

    objective: Objective
    path: Path

    @staticmethod
    def of(settings: _Settings, guess: Model, series: Series, end: _Climb) -> "_Top":
        free, steps = settings.free, jnp.maximum(end.path.steps, 0)
        model = guess._with(**{name: vars(end.best)[name] for name in free.names})
        objective = Objective(free.start(end.best), model, series, None, free, settings.form)
        return _Top(objective, end.path._replace(x=objective.start, steps=steps).padded())


def _judge(losses: Losses, path: Path, most: int) -> Outcome:
    """EM crawls on a plateau as it does at the top, so the curvature gives the verdict."""
    x, xp = path.x, arithmetic_of(path.x)
    movable = xp.ones(len(x), bool)
    shape = survey(losses.loss_and_gradient, x, first_spacing(x), movable)
    status = first_that_holds(
        (path.value == np.inf, FitStatus.BAD_START),
        ((shape.promise < 1e-3 + precision(x).enough) & ~shape.saddle, FitStatus.CONVERGED),
        (path.steps >= most, FitStatus.MAX_STEPS),
        otherwise=FitStatus.STALLED,
    )
    return Outcome(status, path, shape, xp.bool_(True), ~movable)


def _result(objective: Objective, outcome: Outcome, guess: Model) -> FitResult:
    out, model = FitResult._of(objective, outcome, guess, "EM"), objective.given
    # The values are EM's own, and only the derivatives come by way of the free numbers.
    exact = {k: vars(model)[k] + (v - lax.stop_gradient(v)) for k, v in out.params.items()}
    return dataclasses.replace(out, model=model._with(**exact), params=exact)


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(settings: _Settings, independent: bool, _: None, arguments: Arguments) -> FitResult:
    def one(guess: Model, series: Series, _: None) -> FitResult:
        fixed, start = lax.stop_gradient((series, _Climb.before(guess, settings.most)))
        end = _iterate(settings, fixed, start, settings.most)
        objective, path = _Top.of(settings, guess, series, end)
        return _result(objective, _judge(lax.stop_gradient(objective), path, settings.most), guess)

    return for_each_fit(one, in_one_type(arguments), None, independent)


def _begin(most: int, arguments: Arguments) -> tuple[Series, _Climb]:
    arguments = in_one_type(arguments)
    return Series.pooled(arguments), _Climb.before(cast(Model, arguments.model), most)


def _on_host(settings: _Settings, request: Request) -> FitResult:
    arguments, trimmed = request.single(None)
    series, climb = compiled(Job(_begin, settings.most), False)(arguments)
    guess, steps = climb.best, 0
    with bars.showing(request.progress, "steps") as tick:
        while np.asarray(climb.go_on):
            climb = _iterate(settings, series, climb, steps + _STEPS_BETWEEN_TICKS)
            steps, before = int(climb.path.steps), steps
            tick(-np.asarray(climb.path.value), max(steps - before, 0))  # type: ignore[arg-type]
    objective, path = run_now(Job(_Top.of, settings), guess, series, climb)
    if len(path.x) > DENSE_UP_TO:
        outcome = run_now(Job(_judge, most=settings.most), objective, path)
    else:  # by the program that the standard errors call too
        evaluator = Evaluator(objective, Route.of(objective, guess))
        with np.errstate(all="ignore"):
            path = jax.tree.map(lambda own: np.asarray(own)[()], path)
            outcome = _judge(evaluator, path, settings.most)
    return trimmed(run_now(_result, objective, outcome, guess))


def _has_closed_form(model: Model, name: str, structure: FieldStructure) -> bool:
    if not isinstance(structure, str):
        return structure is None
    if structure == "full":
        return True
    if structure != "diagonal" or name not in _NOISES or model.N is not None:
        return False
    cov = None if isinstance(given := vars(model)[name], str | None) else concrete(given)
    return (
        cov is None
        or name in model.varying
        or not cov[..., ~np.eye(cov.shape[-1], dtype=bool)].any()
    )


def _check_free(model: Model, free: dict[str, FieldStructure]) -> None:
    for name in free:
        one_of("Each name that EM frees", name, (*_NOISES, *_LOADINGS, "N"))
    noise_of = {"F": "QG", "H": "RE"}
    involved = {*free, *"".join(noise_of.get(name, "") for name in free)}
    unsolved = [name for name, how in free.items() if not _has_closed_form(model, name, how)]
    obstacles = {
        f"the structure given for {', '.join(unsolved)}: its only one is 'diagonal', for a "
        "covariance whose first guess has no correlations": unsolved,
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
    mask: Numeric | None = None,
    free: Free = ("Q", "R"),
    form: str = "joseph",
    max_steps: int = 1000,
    independent: bool = False,
    progress: bool | None = None,
) -> FitResult[Model]:
    """Fit by expectation-maximisation, which never lowers the likelihood but is often slow.

    `free` names any of Q, R, N, F, H, m0 and P0. As a dict, it may make Q, R or P0 `"diagonal"`.
    The other arguments are those of `fit`. A direction without noise in the first guess never gets
    any.

    >>> model = jkf.Model(F=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> print(jkf.fit_em(model, [2.0, -2.0, 2.0, -2.0], free="R").model.R.round(2))
    [[3.]]
    """
    data.check_linear(model, "fit_em")
    request = Request.read(model, y, u, mask, independent, progress)
    _check_free(model, read_free(free))
    most = as_count("max_steps", max_steps)
    settings = _Settings(FreeFields.read(model, free), read_form(form), most)
    if request.is_single_and_eager(None):
        return conclude(_on_host(settings, request))
    return conclude(request.run(Job(_compiled, settings, request.independent), None))
