import jax
import numpy as np
import pytest

import jkf
from tests import reference
from tests.cases import NAN, build, close, plain_spec, series, unit

Y = np.zeros((100, 20, 1))
GAPS = np.where(np.arange(100)[:, None, None] == 3, NAN, Y)
MODELS = jax.tree.map(lambda field: np.stack([field] * 100), unit())
CASES = {
    "one series": (unit(), Y[0], {}, ["1 series of 20 steps", "Most steps", "one kernel"]),
    "groups": (MODELS, np.zeros((200, 1, 20, 1)), {}, ["20,000 series", "Groups of 200"]),
    "diffuse": (jkf.models.local_level(), Y[0], {}, ["diffuse prior"]),
    "correlated": (build(plain_spec(n=2, m=31)), np.zeros((20, 31)), {}, ["R is not diagonal"]),
    "runs": (unit(), Y, {}, ["share their gains, as", "vector lanes"]),
    "gaps": (unit(), GAPS, {}, ["the gaps differ", "batch those together"]),
    "models": (MODELS, Y, {}, ["the models differ", "56 at a time", "pass one model"]),
    "long": (MODELS, np.zeros((100, 500, 1)), {}, ["one after another", "converge"]),
    "gate": (unit(), Y, {"gate": 0.99}, ["depend on the data", "Without the gate"]),
    "per step": (unit(R=jkf.per_step(np.ones(20))), Y, {}, ["Every step", "a constant R"]),
    "gradient": (unit(), Y, {"gradient": True}, ["Reverse mode", "closed form"]),
    "gpu": (unit(), Y, {"device": "gpu"}, ["on a GPU", "entry by entry", "first try"]),
    "large": (build(plain_spec(n=40, m=1)), Y, {}, ["batched matrix products", "not one kernel"]),
}


@pytest.mark.parametrize(("model", "y", "options", "phrases"), CASES.values(), ids=CASES)
def test_it_names_the_route_and_the_cure(model, y, options, phrases):
    said = " ".join(str(jkf.explain(model, y, **options)).split())
    assert [phrase for phrase in phrases if phrase not in said] == []


@pytest.mark.slow
@pytest.mark.parametrize(("n", "m"), [(4, 2), (4, 30), (4, 31), (32, 2), (40, 2)])
def test_it_claims_one_kernel_only_where_no_library_is_called(n, m):
    model, y = build(plain_spec(n=n, m=m)), np.zeros((20, m))
    lowered = jax.jit(jkf.filter).lower(model, y).as_text()
    assert ("whole call is one kernel" in str(jkf.explain(model, y))) == ("lapack" not in lowered)


@pytest.mark.parametrize("options", [{"device": "gpu"}, {"gradient": True}])
@pytest.mark.parametrize(("model", "gate"), [(unit(), 0.99), (CASES["per step"][0], None)])
def test_it_promises_no_convergence_on_routes_that_never_settle(model, gate, options):
    assert "converge" not in str(jkf.explain(model, Y[0], gate=gate, **options))


def test_under_jit_the_gaps_are_left_open():
    said = []
    jax.eval_shape(lambda y: said.append(jkf.explain(unit(), y)), np.zeros((100, 500, 1)))
    assert "prove frequent" in " ".join(said[0].route)
    assert "prove the same at run time" in said[0].route[0]


def test_it_says_when_an_untested_jax_has_no_kernel(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (0, 99, 0))
    monkeypatch.setattr(jax, "__version__", "0.99.0")
    assert "untested on JAX 0.99.0" in " ".join(jkf.explain(unit(), Y).route)


def test_an_unknown_device_is_refused():
    with pytest.raises(ValueError, match="device must be one of 'cpu', 'gpu'"):
        jkf.explain(unit(), Y, device="abacus")


def test_the_smoother_stores_only_what_is_kept():
    spec, y = plain_spec(), series(steps=1000)[0]
    compiled = jax.jit(lambda y: jkf.smooth(build(spec), y, keep="mean")).lower(y).compile()
    out = compiled(y)
    assert (out.cov, out.cross_cov) == (None, None)
    close(out.mean, reference.kalman_smoother(spec, y).mean)
    # The filter leaves 25 numbers a step for the pass back. The two covariances would add 18.
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 1000 * 34
    with pytest.raises(ValueError, match="'mean', 'cov', 'cross_cov'"):
        jkf.smooth(unit(), Y[0], keep="gain")
