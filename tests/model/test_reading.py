"""Number types × containers × entry points: each cell gives the plain result, or a message."""

import array
import collections
from decimal import Decimal
from fractions import Fraction
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from matplotlib.figure import Figure

import jkf
from jkf._model.arrays import as_array
from tests.cases import NAN, close, unit

try:
    import polars as pl
    import pyarrow as pa
    import xarray as xr
except ImportError:
    pl = pa = xr = None

VALUES = np.array([1.0, 2.0, 4.0])  # exact in every type
ODD_FLOATS = ["f2", ">f2", ">f4", ">f8", np.longdouble, jnp.bfloat16]
ODD_FLOATS += [jnp.float8_e4m3fn, jnp.float8_e5m2]
ODD = [np.dtype(t) for t in (*ODD_FLOATS, ">i2", ">i4", ">u8", jnp.int4, object)]
USUAL = [np.dtype(t) for t in ("f4", "f8", "i1", "i4", "i8", "u1", "u4", "u8")]
DATES = pd.date_range("2020", periods=3)


class Tensor:
    """Offers nothing but `__array__`, which fails if it holds an error."""

    def __init__(self, held):
        self.held = held

    def __array__(self, dtype=None, copy=None):
        if isinstance(self.held, Exception):
            raise self.held
        return self.held


def unaligned(a):
    return a if a.dtype == object else np.frombuffer(b"." + a.tobytes(), a.dtype, offset=1)


FOR_ALL_TYPES = {
    "array": lambda a: a,
    "strided": lambda a: np.repeat(a[::-1], 2)[::-2],
    "unaligned": unaligned,
    "list": list,
    "deque": collections.deque,
    "masked": np.ma.masked_array,
    "tensor": Tensor,
}
FOR_USUAL_TYPES = {
    "jax": jnp.asarray,
    "jax sparse": lambda a: BCOO.fromdense(a.astype(float)),
    "scipy sparse": scipy.sparse.coo_array,
    "array.array": lambda a: array.array(a.dtype.char, a),
    "series": pd.Series,
    "index": pd.Index,
    "sparse series": lambda a: pd.Series(pd.arrays.SparseArray(a, fill_value=a[1])),
    "nullable": lambda a: pd.Series(pd.array(a)),
    "categorical": lambda a: pd.Series(a, dtype="category"),
}
if pl:
    FOR_ALL_TYPES["xarray"] = lambda a: xr.DataArray(a, {"time": DATES})
    FOR_USUAL_TYPES |= {
        "arrow series": lambda a: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(a))),
        "polars": pl.Series,
        "arrow": pa.array,
    }
VECTORS = [
    pytest.param(make, dtype, id=f"{name}-{dtype}")
    for table, dtypes in ((FOR_ALL_TYPES, ODD + USUAL), (FOR_USUAL_TYPES, USUAL))
    for name, make in table.items()
    for dtype in dtypes
]


def scalar_filter(y, gain=None):
    """The filtered means of the unit model, from the textbook's recursion."""
    mean, variance, means = 0.0, 1.0, []
    for t, value in enumerate(y):
        k = variance / (variance + 1) if gain is None else gain[t]
        mean, variance = mean + k * (value - mean), (1 - k) * variance + 1
        means.append(mean)
    return means


def means(model, *data, **options):
    return jkf.filter(model, *data, keep="mean", **options).mean[:, 0]


def drawn_truth(truth):
    out = jkf.filter(unit(), VALUES)
    return jkf.plot.estimates(out, truth=truth, ax=Figure().add_subplot()).lines[1].get_ydata()


def sampled_noise(times):
    walk = jkf.ContinuousModel(A=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    return walk.at_times(times).Q[:2, 0, 0]


def with_params(v):
    same = lambda x, u, p: x  # noqa: E731
    return np.ravel(jkf.NonlinearModel(same, same, 1, 1, P0=1, params=v).params)


three = partial(jkf.Model, F=np.eye(3), H=np.eye(3), Q=1.0, R=1.0, P0=1.0)
# The argument's name, a call that takes a vector, and what that gives for the vector v.
ENTRIES = {
    "y": ("y", lambda v: means(unit(), v), scalar_filter),
    "u": ("u", lambda v: means(unit(D=-1.0), [0.0] * 3, v), scalar_filter),
    "gain": (
        "gain",
        lambda v: means(unit(), [0.0, 0, 1], gain=jkf.per_step(v)),
        lambda v: scalar_filter([0, 0, 1], v),
    ),
    "update": ("y", lambda v: jkf.update(three(), jkf.init(three()), v)[0].mean, lambda v: v / 2),
    "mean": ("m0", lambda v: three(m0=v).m0, lambda v: v),
    "covariance": ("Q", lambda v: three(Q=v).Q, np.diag),
    "per_step": ("R", lambda v: unit(R=jkf.per_step(v)).R.ravel(), lambda v: v),
    "timestamps": ("timestamps", sampled_noise, np.diff),
    "ma": ("ma", lambda v: jkf.models.arma(ma=v).G[1:, 0], lambda v: v),
    "gaussian": (
        "mean",
        lambda v: jkf.gaussian.transform(v, np.eye(3), -np.eye(3))[0],
        np.negative,
    ),
    "plot": ("truth", drawn_truth, lambda v: v),
    "params": ("params", with_params, lambda v: v),
}


@pytest.mark.parametrize(("make", "dtype"), VECTORS)
def test_the_reader_keeps_every_value(make, dtype):
    read = as_array("y", make(VALUES.astype(dtype)))
    assert np.asarray(jax.device_put(read)).tolist() == [1, 2, 4]


@pytest.mark.parametrize("entry", ["y", "mean"])
def test_each_type_at_the_main_entries(entry):
    _, call, expected = ENTRIES[entry]
    for dtype in [np.float64, *ODD]:  # native first, whose compiled code the others then meet
        close(call(VALUES.astype(dtype)), expected(VALUES))


@pytest.mark.slow
@pytest.mark.parametrize("entry", ENTRIES)
def test_each_cell(entry):
    _, call, expected = ENTRIES[entry]
    for cell in VECTORS[:: 7 if entry in ("plot", "params", "update") else 1]:
        make, dtype = cell.values
        if entry != "params" or make not in (collections.deque, FOR_USUAL_TYPES["jax sparse"]):
            close(call(make(VALUES.astype(dtype))), expected(VALUES), 1e-6, cell.id)


@pytest.mark.parametrize(
    "entry", [e if e == "y" else pytest.param(e, marks=pytest.mark.slow) for e in ENTRIES]
)
@pytest.mark.filterwarnings("ignore:.*rounding moves:jkf.FilterWarning")
def test_large_integers_in_32_bit_mode(entry):
    _, call, expected = ENTRIES[entry]
    large = 3_000_000_000 * VALUES
    with jax.enable_x64(False):
        for given in (
            [int(x) for x in large],
            large.astype(np.uint64),
            pd.Series(large, dtype="Int64"),
        ):
            close(call(given), expected(large), 1e-5)


def test_integers_beyond_int64():
    large, wide = 2.0**62 * np.array([1, 2, 3]), unit(Q=1e40, R=1e40, P0=1e40)
    for given in (large.astype(np.uint64), pd.Series(large.astype(np.uint64))):
        close(means(wide, given), scalar_filter(large))
    close(means(wide, [10**30, 1, 1]), scalar_filter([1e30, 1, 1]))


@pytest.mark.filterwarnings("ignore:ILL_CONDITIONED:jkf.FilterWarning")
def test_integers_that_a_float32_model_rounds_warn():
    model = jkf.Model(F=np.float32(1), H=1, Q=1, R=1, P0=1)
    with pytest.warns(jkf.FilterWarning, match="Rounding moves sensor 0"):
        jkf.filter(model, [1_000_001, 1_000_002, 1_000_003], keep="mean")


def test_a_field_beyond_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"P0 holds 1e\+40.*float32"):
        unit(P0=1e40)


GAPS = [np.array([1, NAN, 4]).astype(dtype) for dtype in ODD_FLOATS] + [
    jnp.array([1, NAN, 4], jnp.bfloat16),
    [Decimal(1), None, Fraction(4)],
    np.array([np.True_, pd.NA, jnp.array(4.0)], object),
    np.ma.masked_array([1, "bad", 4], [0, 1, 0], object),
    np.ma.masked_array(np.array([1, 9, 4], ">i4"), [0, 1, 0]),
    pd.Series([1, NAN, 4], dtype="Sparse[float]"),
    pd.Series([1, None, 4], dtype="category"),
    pd.Series([1, None, 4], dtype="UInt8"),
]
if pl:
    GAPS += [
        pd.Series([1, None, 4], dtype="int16[pyarrow]"),
        pd.Series([Decimal(1), None, Decimal(4)], dtype=pd.ArrowDtype(pa.decimal128(5, 2))),
        pa.array([1, None, 4]).dictionary_encode(),
        pa.chunked_array([[1.0, None], [4.0]]),
        *(pl.Series([1, None, 4]).cast(t) for t in (pl.UInt8, pl.Int128, pl.Decimal(5, 2))),
    ]


@pytest.mark.parametrize("y", GAPS, ids=lambda y: type(y).__name__)
def test_gaps(y):
    close(means(unit(), y), [0.5, 0.5, 3])


def frames(columns):
    yield pd.DataFrame(columns)
    yield pd.DataFrame(columns).convert_dtypes()
    if pl:
        yield pd.DataFrame(columns).convert_dtypes(dtype_backend="pyarrow")
        yield from (pl.DataFrame(columns), pl.DataFrame(columns).to_struct())
        yield from (pa.table(columns), pa.record_batch(columns))


def test_frames_of_mixed_columns():
    for frame in frames({"a": [1, None], "b": [0.5, 2.0], "c": [True, None], "d": [None, None]}):
        close(as_array("y", frame), [[1, 0.5, 1, NAN], [NAN, 2, NAN, NAN]], 0)


@pytest.mark.parametrize(
    "column",
    [
        list(DATES.date),
        list(DATES.to_pydatetime()),
        list((DATES - DATES[0]).to_pytimedelta()),
        list(DATES.time),
        ["1", "2", "3"],
        [[1], [2], [3]],
    ],
    ids=["date", "datetime", "duration", "time", "text", "list"],
)
def test_a_column_that_holds_no_numbers_is_named(column):
    for frame in frames({"when": column, "a": [1.0, 2, 4]}):
        with pytest.raises(ValueError, match="y must hold real numbers, but column 'when'"):
            jkf.filter(unit(H=np.ones((2, 1))), frame)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_matrices():
    f = np.array([[1.0, 2], [0, 3]])
    makers = (np.matrix, np.asfortranarray, scipy.sparse.csr_matrix, scipy.sparse.dia_array)
    for given in [*(make(f) for make in makers), *frames({"a": [1, 0], "b": [2.0, 3]})]:
        close(jkf.Model(given, [1, 0], 1, 1, P0=1).F, f, 0)
    close(means(unit(), np.matrix(VALUES).T), scalar_filter(VALUES))


def test_booleans_stay_booleans():
    for observed in frames({"a": [True, False, True]}):
        close(jkf.gain_schedule(unit(), 3, observed=observed).gain.ravel(), [0.5, 0, 5 / 7])


@pytest.mark.parametrize("dtype", ODD_FLOATS, ids=lambda dtype: str(np.dtype(dtype)))
def test_single_numbers(dtype):
    half, six = np.array(0.5, dtype), np.array(6, dtype)
    close(jkf.models.constant_velocity(dt=half).Q, [[1 / 24, 1 / 8], [1 / 8, 1 / 2]], 1e-7)
    close(jkf.models.seasonal(six).F[0, :2], [0.5, 0.75**0.5], 1e-15)
    close(jkf.gaussian.ellipsoid(np.eye(2), half).limit, np.log(4))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [">f8", jnp.bfloat16, np.longdouble], ids=str)
def test_options(dtype):
    half = np.array(0.5, dtype)
    walk = jkf.ContinuousModel(A=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    close(walk.discretize(half).Q, [[0.5]])
    assert jkf.filter(unit(), [0.1, 0.1, 9], gate=half).rejected.tolist() == [False, False, True]
    close(jkf.covariance_at(unit(), np.array([1, 2], ">i4")).ravel(), [1.5, 1.6])
    study = jkf.monte_carlo(jax.random.key(0), unit(), 400, 8, dropout=half, chunk=8)
    assert 0.4 < np.isnan(study.replay(0).y).mean() < 0.6


@pytest.mark.slow
def test_wrapped_tracers_and_counts_of_numpy():
    class Parameter:
        def __init__(self, value):
            self.value = value

        def __jax_array__(self):
            return self.value

    close(jax.grad(lambda q: unit(Q=Parameter(q)).Q.sum())(2.0), 1)
    assert jkf.gaussian.sample(jax.random.key(0), [0], [[1]], np.int64(2)).shape == (2, 1)


REFUSED = [
    (lambda: (x for x in VALUES), r"not a generator\. Pass list"),
    (lambda: {1.0, 2.0, 4.0}, "no order"),
    (lambda: {"a": VALUES}, "not a dict.*column_stack"),
    (lambda: {0: 1.0, 1: 2.0}.values(), "Pass list"),
    (lambda: Tensor(RuntimeError("Use tensor.detach()")), "Tensor does not: Use tensor.detach"),
    (lambda: np.zeros(3, [("a", float)]), "records"),
    (lambda: VALUES.astype(np.clongdouble), "complex"),
    (lambda: VALUES.astype(str), "text"),
    (lambda: pd.Series(["a", "b", "a"], dtype="category"), "'a'"),
    (lambda: pd.Series(pd.interval_range(0, 3)), "Interval"),
    (lambda: [1, 2, 10**400], "too large"),
    (lambda: jax.random.split(jax.random.key(0), 3), "key"),
    (object, "object"),
]
if pl:
    REFUSED += [(lambda: pl.LazyFrame({"a": VALUES}), "lazy")]
    REFUSED += [(lambda: xr.Dataset({"a": ("time", VALUES)}), "Pick a variable")]


@pytest.mark.parametrize("entry", [entry for entry in ENTRIES if entry != "params"])
def test_refusals_name_the_argument(entry):
    name, call, _ = ENTRIES[entry]
    dates = [(lambda: DATES, "datetime"), (DATES.to_period, "Period")] * (entry != "timestamps")
    for make, message in REFUSED + dates:
        with pytest.raises(ValueError, match=f"^{name} .*{message}"):
            call(make())
