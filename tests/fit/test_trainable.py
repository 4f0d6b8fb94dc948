import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jkf
from tests.cases import build, close, full_spec, noise, plain_spec, unit

TRACKER = {"density": 1e-6, "R": 1e4, "P0": 1.0}
CASES = {
    "full": (lambda: build(plain_spec()), ("Q", "R", "P0", "F")),
    "a diagonal beside correlations": (
        lambda: jkf.models.constant_velocity(2, **TRACKER),
        {"Q": "diagonal", "R": "scale"},
    ),
    "joint": (lambda: build(full_spec()), ("Q", "R", "N")),
    "N alone": (lambda: build(full_spec()), "N"),
    "R beside N": (lambda: build(full_spec()), "R"),
    "singular": (lambda: build(plain_spec(n=2), Q=np.ones((2, 2))), {"Q": "diagonal"}),
    "per step": (
        lambda: build(plain_spec() | {"R": full_spec(steps=4)["R"][:, :2, :2]}),
        {"R": "full"},
    ),
    "a stack": (lambda: jkf.stack([build(plain_spec(seed)) for seed in (0, 1)]), ("Q", "R")),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_it_starts_at_the_model_and_any_numbers_are_valid(case):
    model, free = CASES[case][0](), CASES[case][1]
    params, make = jkf.trainable(model, free)
    jax.tree.map(lambda found, given: close(found, given, 1e-7), make(params), model)
    rng = np.random.default_rng(0)
    for size in np.repeat([1e-3, 1, 1e3], 10):
        built = make(jax.tree.map(lambda a, size=size: size * rng.normal(size=a.shape), params))
        built.replace(Q=built.Q, R=jkf.per_step(built.R) if built.varying else built.R, P0=built.P0)
        assert built.H is model.H


def test_the_numbers_have_no_units_and_held_entries_stay():
    model = build(plain_spec())
    params, make = jkf.trainable(model, {"Q": "diagonal", "R": "full"})
    other = jkf.trainable(
        model.replace(Q=1e-12 * model.Q, R=1e8 * model.R), {"Q": "diagonal", "R": "full"}
    )
    jax.tree.map(close, params, other[0])
    beside = ~np.eye(3, dtype=bool)
    close(make(params | {"Q": np.zeros(3)}).Q[beside], model.Q[beside], 1e-15)


def test_adam_reaches_the_maximum_and_leaves_what_is_labelled_frozen():
    y = 300 * noise(200, 0)
    params, make = jkf.trainable(unit(F=0.0, Q=1e4, P0=1e4, R=1e3))
    steps = {
        "train": optax.adam(optax.cosine_decay_schedule(1.0, 1000)),
        "hold": optax.set_to_zero(),
    }
    optimizer = optax.multi_transform(steps, {"Q": "hold", "R": "train"})

    def step(carry, _):
        slopes = jax.grad(lambda own: -jkf.log_likelihood(make(own), y))(carry[0])
        changes, state = optimizer.update(slopes, carry[1])
        return (optax.apply_updates(carry[0], changes), state), None

    model = make(jax.lax.scan(step, (params, optimizer.init(params)), length=1000)[0][0])
    close([model.Q[0, 0], model.R[0, 0]], [1e4, np.mean(y**2) - 1e4], 1e-4)


@pytest.mark.parametrize("prior", [1.0, "stationary"])
def test_labels_and_masks_of_models(prior):
    model = unit(F=0.5).replace(P0=prior)
    ones = jax.tree.map(jnp.ones_like, model)
    labels = jax.tree.map(lambda _: "hold", model).replace(F="train")
    flags = jax.tree.map(lambda _: True, model).replace(F=False)
    for optimizer in (
        optax.multi_transform({"train": optax.identity(), "hold": optax.set_to_zero()}, labels),
        optax.masked(optax.set_to_zero(), flags),
    ):
        moved = optax.apply_updates(model, optimizer.update(ones, optimizer.init(model))[0])
        assert (1.5, 1, prior) == (moved.F, moved.Q, moved.P0)


def test_a_nonlinear_model_keeps_its_functions_and_its_own_weights():
    def f(x, u, params):
        return params["a"] * x

    model = jkf.NonlinearModel(f, f, Q=1.0, R=1.0, P0=1.0, params={"a": 0.5})
    params, make = jkf.trainable(model, ("R", "params"))
    built = jax.jit(lambda make, params: make(params))(make, params | {"params": {"a": 2.0}})
    assert params["params"] == {"a": 0.5} and built.params == {"a": 2.0} and built.f is f


def test_refusals():
    with pytest.raises(ValueError, match="may become unstable"):
        jkf.trainable(unit(F=0.5).replace(P0="stationary"), "F")
    with pytest.raises(ValueError, match="per-step noise"):
        jkf.trainable(build(full_spec(steps=3)), "Q")
    with pytest.raises(ValueError, match=r"jax\.vmap\(build\)"):
        jkf.trainable(unit())[1]({"Q": np.ones((4, 1)), "R": np.ones((4, 1))})


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_a_traced_model_gives_the_same(correlation):
    def shrunk(model):
        params, make = jkf.trainable(model, {"Q": "diagonal"})
        return make({"Q": 1e-6 * params["Q"]}).Q

    model = build(plain_spec(n=2), Q=[[1, correlation], [correlation, 1]])
    close(jax.jit(shrunk)(model), np.full((2, 2), correlation) + 1e-12 * np.eye(2), 1e-6)
