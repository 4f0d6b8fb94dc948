import copy
import dataclasses
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests.cases import build, close, full_spec, unit

TWO = {"F": np.eye(2), "H": [1.0, 0.0], "Q": 1.0, "R": 1.0, "P0": 1.0}


def test_shorthands():
    model = jkf.Model(F=np.eye(2), H=[1, 0], Q=2.0, R=3, P0=[4, 5], G=[1, 2], D=6)
    close(model.H, [[1, 0]])
    close(model.G, [[1], [2]])
    close(model.Q, [[2]])
    close(model.D, [[6]])
    close(model.P0, [[4, 0], [0, 5]])
    close(model.m0, [0, 0])
    close(jkf.Model(**TWO | {"Q": jkf.per_step([[1, 2]] * 3)}).Q, [[[1, 0], [0, 2]]] * 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": np.ones((1, 2))}, r"Q must have shape \(2, 2\).* has shape \(1, 2\)"),
        ({"F": np.ones((2, 3))}, r"F must have shape \(n, n\).*\(2, 3\)"),
        ({"F": np.ones((5, 2, 2))}, r"F=jkf\.per_step.*jkf\.stack"),
        ({"R": np.ones(5)}, r"R must have shape \(1, 1\).*R=jkf\.per_step"),
        ({"H": np.ones((2, 1))}, r"H must have shape \(m, 2\)"),
        ({"m0": 0.0}, r"m0 must have shape \(2,\)"),
        ({"B": np.ones((2, 1)), "D": np.ones((1, 2))}, r"D must have shape \(1, 1\)"),
        ({"Q": jkf.per_step(1.0)}, r"Q must have shape \(T, 2, 2\)"),
        ({"Q": jkf.per_step([1, 2]), "R": jkf.per_step([1, 2, 3])}, "Q has 2, R has 3"),
        ({"P0": jkf.per_step([1, 2])}, "P0 .* cannot be per_step"),
        ({"P0": None}, "P0 is missing"),
        ({"P0": None, "diffuse": [True, False]}, "P0 is missing"),
        ({"P0": "steady"}, "covariance or 'stationary'"),
        ({"P0": np.inf}, "P0 must be finite.*diffuse=True"),
        ({"P0": "stationary"}, "stable F.*modulus 1"),
        ({"P0": "stationary", "F": [[1, 0], [1, 0.5]], "diffuse": [True, False]}, "drives"),
        ({"P0": "stationary", "F": jkf.per_step(np.zeros((3, 2, 2)))}, "F is per_step"),
        ({"diffuse": [0, 1]}, "one Python bool for each of the 2 states"),
        ({"F": [[1, np.nan], [0, 1]]}, r"F\[0, 1\] is nan"),
        ({"Q": [[1, 0], [0.5, 1]]}, "Q must be symmetric"),
        ({"Q": [[1e-20, 2e-20], [2e-20, 1e-20]]}, "Q must be positive semi-definite"),
        ({"Q": [[0, 1e-9], [1e-9, 1]]}, "Q must be positive semi-definite"),
        ({"R": -1}, "R must be positive semi-definite"),
        ({"N": [[2], [0]]}, "N is too large"),
        ({"R": "1"}, "R must hold real numbers"),
        ({"R": None}, "needs R"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        jkf.Model(**TWO | changes)
    with pytest.raises(ValueError, match=message):
        jkf.Model(**TWO).replace(**changes)


def test_replace_changes_only_what_is_named():
    model = build(full_spec(steps=4))
    changed = model.replace(H=np.ones((2, 3)))
    assert set(model.varying) - set(changed.varying) == {"H"}
    assert changed.Q is model.Q
    with pytest.raises(ValueError, match="no field 'q'"):
        model.replace(q=1.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.Q = 1.0


def test_stationary_survives_replace_and_copies():
    model = unit(F=0.5, P0="stationary").replace(F=0.9)
    for twin in (model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        close(jkf.init(twin).cov, [[1 / 0.19]])


def test_unflattening_runs_no_checks():
    assert jax.tree.map(lambda leaf: -leaf, unit()).Q == -1
    assert jax.tree.map(lambda _: "text", unit()).Q == "text"


def test_stack_equals_building_under_vmap():
    stacked = jkf.stack([unit(Q=q) for q in (1.0, 2.0, 3.0)])
    chex.assert_trees_all_equal(stacked, jax.vmap(lambda q: unit(Q=q))(jnp.arange(1.0, 4)))
    assert stacked.batch_shape == (3,)
    close(stacked.replace(R=2 * stacked.Q).R.ravel(), [2, 4, 6])
    close(stacked.replace(R=5.0).R.ravel(), [5, 5, 5])
    with pytest.raises(ValueError, match=r"B is None in models\[0\]"):
        jkf.stack([unit(), unit(B=1.0)])


def test_lists_may_hold_tracers():
    def transition(dt):
        return jkf.Model(**TWO | {"F": [[1, dt], [0, 1]]}).F

    close(jax.jacfwd(transition)(0.5), [[0, 1], [0, 0]])


def test_the_dtype_follows_the_inputs():
    assert jkf.Model(F=np.float32(1), H=1, Q=1.0, R=1.0, P0=1.0).Q.dtype == np.float32
    assert jkf.Model(F=np.float32(1), H=np.float64(1), Q=1, R=1, P0=1).F.dtype == np.float64
    scalars = jkf.Model(F=1, H=1.0, Q=1.0, R=1.0, P0=1.0)
    assert jkf.log_likelihood(scalars, np.float32([1, 2])).dtype == np.float32


def test_at_refuses_a_step_out_of_range():
    with pytest.raises(ValueError, match="t is 3, but R has 3 steps"):
        unit(R=jkf.per_step([1, 2, 3])).at(3)


def test_repr_is_short():
    assert repr(unit()) == "Model(F=[[1.]], H=[[1.]], Q=[[1.]], R=[[1.]], m0=[0.], P0=[[1.]])"
    assert "F=per_step(float64[40, 3, 3])" in repr(build(full_spec(steps=40)))
