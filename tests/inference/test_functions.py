"""A nonlinear model's functions count by what they compute at the time of a call."""

import contextlib
import copy
import dataclasses
import functools
import math
import pickle
import types
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P

import jkf
from jkf._model.snapshot import snapshot
from tests.cases import close

GAIN = 1.0
SETTINGS = types.ModuleType("settings")
Y = np.array([1.0])


def stay(x, u, params):
    return x


def amplify(x, u, params):
    return GAIN * x


def model_of(h=stay, f=stay, **more):
    return jkf.NonlinearModel(f, h, Q=1.0, R=[1.0], m0=[0.0], P0=1.0, **more)


def posterior_mean(gain):
    """After reading 1, with P0 = R = 1."""
    return gain / (gain**2 + 1)


def log_likelihood(gain):
    return -0.5 * (jnp.log(2 * np.pi * (gain**2 + 1)) + 1 / (gain**2 + 1))


def updated(model, u=None):
    return jkf.update(model, jkf.init(model), Y, u)[0].mean[0]


@contextlib.contextmanager
def compiling_nothing():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "backend_compile" in event]


@dataclasses.dataclass
class Sensor:
    gain: float = 1.0

    @property
    def twice(self):
        return 2 * self.gain

    def read(self, x, u, params):
        return self.twice / 2 * x

    __call__ = read


class Holder(typing.NamedTuple):
    gain: np.ndarray


class Slotted:
    __slots__ = ("gain",)


def readers():
    """Pairs of a function of gain 1, and what sets its gain."""
    sensor, table, array, slotted = Sensor(), {"gain": [1.0]}, np.ones(1), Slotted()
    module, space, gain = SETTINGS, types.SimpleNamespace(gain=1.0), 1.0
    module.gain = slotted.gain = 1.0

    class Shared:
        gain = 1.0

    def rebind(value):
        nonlocal gain
        gain = value

    def through(owner):
        return lambda x, u, p: owner.gain * x, functools.partial(setattr, owner, "gain")

    set_global = functools.partial(globals().__setitem__, "GAIN")
    return {
        "global": (amplify, set_global),
        "global of a helper": (lambda x, u, p: jax.vmap(lambda a: amplify(a, u, p))(x), set_global),
        "variable": (lambda x, u, p: gain * x, rebind),
        "method": (sensor.read, through(sensor)[1]),
        "callable object": (sensor, through(sensor)[1]),
        "partial": (functools.partial(Sensor.read, sensor), through(sensor)[1]),
        "container": (lambda x, u, p: table["gain"][0] * x, lambda g: table.update(gain=[g])),
        "array": (lambda x, u, p: array * x, array.fill),
        "default": (lambda x, u, p, a=array: a * x, array.fill),
        "class": (through(Shared())[0], through(Shared)[1]),
        "namespace": through(space),
        "module": through(module),
        "global module": (lambda x, u, p: SETTINGS.gain * x, through(module)[1]),
        "named tuple": (lambda x, u, p, a=Holder(array): a.gain * x, array.fill),  # noqa: B008
        "slots": through(slotted),
    }


@pytest.fixture(autouse=True)
def _reset_gain():
    yield
    globals()["GAIN"] = 1.0


@pytest.mark.parametrize("kind", readers())
def test_a_change_counts_at_the_next_call(kind):
    h, set_gain = readers()[kind]
    model = model_of(h)
    assert model.h is h
    close(updated(model), posterior_mean(1))
    set_gain(3.0)
    close(updated(model), posterior_mean(3))
    close(updated(model_of(h)), posterior_mean(3))
    assert jax.tree.structure(model_of(h)) != jax.tree.structure(model)


@pytest.mark.slow
def test_a_change_counts_in_f_and_residual_and_in_every_call():
    model = model_of(f=amplify, residual=lambda y, expected: GAIN * (y - expected))
    for gain in (1.0, 3.0):
        globals()["GAIN"] = gain
        close(jkf.filter(model, Y).state.mean, [gain**2 / 2])
        close(jkf.smooth(model, Y).mean, [[gain / 2]])
        close(jkf.forecast(model, Y, steps=1).cov, [[[gain**2 / 2 + 1]]])
        close(jkf.predict(model, jkf.init(model)).cov, [[gain**2 + 1]])
        quiet = model.replace(Q=0.0, P0=0.0, m0=1.0)
        close(jkf.simulate(jax.random.key(0), quiet, 2)[0], [[1], [gain]])


@pytest.mark.parametrize(
    ("h", "u"),
    [
        (amplify, None),
        (lambda x, u, p: GAIN * x * (np.ones(2) @ u), np.array([0.5, 0.5])),
    ],
)
def test_a_new_model_counts_in_a_users_jit(h, u):
    jitted = jax.jit(updated)
    close(jitted(model_of(h), u), posterior_mean(1))
    with compiling_nothing():
        jitted(model_of(h), u)
    globals()["GAIN"] = 3.0
    close(jitted(model_of(h), u), posterior_mean(3))


def test_an_equal_new_lambda_compiles_nothing():
    def build(gain):
        return model_of(lambda x, u, p: np.full(1, gain) * x, lambda x, u, p: x).replace(Q=[1.0])

    jitted = jax.jit(updated)
    updated(build(2.0)), jitted(build(2.0))
    with compiling_nothing():
        found = [updated(build(2.0)), jitted(build(2.0)), updated(build(5.0))]
    close(found, posterior_mean(np.array([2, 2, 5])))


def test_an_unchanged_function_is_not_traced_again():
    motion = jkf.models.constant_velocity(1)
    known = [readers()[kind][0] for kind in ("global", "method", "global module", "named tuple")]
    for function in (*known, lambda x: jnp.sin(motion.F @ x) * math.pi):
        assert snapshot(function) is not None and snapshot(function) == snapshot(function)
    rng = np.random.default_rng(0)
    for function in (lambda: np.random.normal(), lambda: rng.normal(), lambda: globals()["GAIN"]):
        assert snapshot(function) is None


@pytest.mark.parametrize("method", ["extended", pytest.param("unscented", marks=pytest.mark.slow)])
def test_a_closed_over_value_is_differentiated_and_mapped(method):
    def score(a):
        """Two steps, of which the second is read: x has variance a² + 1 there."""
        model = model_of(f=lambda x, u, p: a * x, method=method)
        return jkf.log_likelihood(model, np.array([np.nan, 1.0]))

    gains = np.array([0.5, 2.0])
    expected = jax.vmap(jax.value_and_grad(lambda a: log_likelihood(jnp.sqrt(a**2 + 1))))(gains)
    close(jax.vmap(jax.value_and_grad(score))(gains), expected)


@pytest.mark.slow
def test_closed_over_values_of_any_type_beside_a_batch():
    def mean(key, index):
        def h(x, u, params):
            return jax.random.uniform(key, (2,))[index] * x

        return updated(jkf.stack([model_of(h)] * 3))

    keys, indices = jax.random.split(jax.random.key(0)), np.arange(2)
    gains = np.array([jax.random.uniform(keys[i], (2,))[i] for i in indices])
    close(jax.vmap(mean)(keys, indices)[:, 0], posterior_mean(gains))


@pytest.mark.slow
def test_inside_shard_map():
    def score(a, y):
        return jkf.log_likelihood(model_of(lambda x, u, p: jnp.where(x < 9, a[0] * x, 0)), y)[None]

    mesh, gains = jax.sharding.Mesh(jax.devices(), "runs"), np.array([1.0, 2.0, 3.0])
    spread = jax.shard_map(score, mesh=mesh, in_specs=P("runs"), out_specs=P("runs"))
    close(jax.jit(spread)(gains, np.ones(3)), log_likelihood(gains))


@pytest.mark.slow
def test_a_closed_over_array_has_no_say_in_the_float_type():
    third = np.ones(1) / 3
    weak = jkf.NonlinearModel(stay, lambda x, u, p: third * x, Q=1.0, R=1.0, P0=1.0)
    for model in (weak, jax.tree.map(lambda a: a.astype(np.float32), weak)):
        assert jkf.log_likelihood(model, np.float32(Y)).dtype == np.float32
        close(jkf.log_likelihood(model, Y), log_likelihood(1 / 3), 1e-14)


def test_models_with_equal_functions_stack():
    both = jkf.stack([model_of(lambda x, u, p: x), model_of(stay).replace(P0=3.0)])
    assert both.batch_shape == (2,)
    jkf.stack([model_of(lambda x, u, p: x + np.ones(2) @ u) for _ in range(2)])
    for one, other in [
        (stay, lambda x, u, p: 2 * x),
        (lambda x, u, p: x + u[1], lambda x, u, p: x + u[2]),
        (lambda x, u, p: x if u is None else x + u, lambda x, u, p: x if u is None else x - u),
    ]:
        with pytest.raises(ValueError, match="h is"):
            jkf.stack([model_of(one), model_of(other)])


def test_stacking_compares_functions_as_they_are_now():
    before, plain = model_of(amplify), model_of(lambda x, u, p: 1.0 * x)
    globals()["GAIN"] = 3.0
    assert jkf.stack([before, model_of(amplify)]).h is amplify
    with pytest.raises(ValueError, match="h is"):
        jkf.stack([before, plain])


def test_copies_keep_the_structure_and_the_functions():
    calls = []

    def counted(x, u, params):
        calls.append(1)
        return x + np.ones(2) @ u

    assert jax.tree.structure(model_of(counted)) == jax.tree.structure(model_of(counted))
    model = model_of(amplify)
    bare = object.__new__(jkf.NonlinearModel)
    bare.__setstate__(vars(model) | {"f": stay, "h": amplify})  # as a pickle of 0.1.0 has them
    slope = jax.grad(lambda model: updated(model))(model)
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), bare, slope):
        for same in (other, other.replace(Q=2.0, R=1.0, P0=1.0)):
            assert type(same) is jkf.NonlinearModel and same.h is amplify
            assert jax.tree.map(jnp.add, model, same).f is stay
    close(slope.R, [[-0.25]])
    assert "f=stay, h=amplify" in repr(model)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda x, u, p: x + u}, "f needs inputs, but u is None"),
        ({"h": lambda x, u, p: x * u[0]}, "h needs inputs, but u is None"),
        ({"h": lambda x, u, p: x + np.ones(2) @ jnp.sin(u)}, "h needs inputs"),
        ({"f": lambda x, u, p: x * p["a"]}, r"f\(x, u, params\) fails .* params=None"),
        ({"f": lambda x: x}, r"f\(x, u, params\) fails"),
        ({"f": lambda x, u, p: np.sin(x)}, "f cannot be traced.*jax.numpy"),
        ({"h": lambda x, u, p: x if x[0] > 0 else -x}, "h cannot be traced.*jnp.where"),
        ({"residual": lambda a, b: math.sin(a[0])}, "residual cannot be traced"),
        ({"residual": lambda a: a}, r"residual\(y, expected\) fails"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        jkf.filter(model_of().replace(**changes), Y)


def test_a_closure_cannot_leave_its_vmap():
    models = jax.vmap(lambda a: model_of(lambda x, u, p: a * x))(np.ones(2))
    with pytest.raises(ValueError, match="put that value in params"):
        jkf.filter(models, Y)
