import matplotlib.pyplot as plt
import numpy as np
import pytest

import jkf
from tests.cases import close, unit


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_the_band_is_as_wide_as_its_probability(ax):
    out = jkf.filter(unit(R=4.0, P0=4.0, Q=0.0), [2.0, np.nan, np.nan])
    assert jkf.plot.estimates(out, ax=ax) is ax
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    close([heights.min(), heights.max()], 1 + 1.959964 * np.sqrt(2) * np.array([-1, 1]), 1e-6)


def test_refusals(ax):
    out = jkf.filter(unit(), [1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match="probability must be"):
        jkf.plot.estimates(out, probability=95, ax=ax)
    with pytest.raises(ValueError, match=r"states \[0, 1\], but there are 1"):
        jkf.plot.track(out, ax=ax)
    with pytest.raises(ValueError, match="left out of keep"):
        jkf.plot.estimates(jkf.filter(unit(), [1.0], keep="mean"), ax=ax)


def test_tracks_on_shared_axes_are_drawn_to_scale():
    figure, axes = plt.subplots(1, 2, sharex=True, sharey=True)
    out = jkf.filter(jkf.models.constant_velocity(2), np.ones((5, 2)))
    for ax in axes:
        jkf.plot.track(out, ax=ax)
    figure.canvas.draw()
    across, up = np.diff(axes[0].transData.transform([[0, 0], [1, 1]]), axis=0)[0]
    close(across, up, 1e-2)


def test_a_forecast_of_the_measurement_has_its_noise(ax):
    ahead = jkf.forecast(unit(H=2.0, Q=0.0, R=9.0, m0=1.0, P0=4.0), [np.nan], steps=2)
    heights = (
        jkf.plot.estimates(ahead, sensor=0, ax=ax).collections[0].get_paths()[0].vertices[:, 1]
    )
    close([heights.min(), heights.max()], 2 + 1.959964 * 5 * np.array([-1, 1]), 1e-6)
    with pytest.raises(ValueError, match=r"jkf\.forecast"):
        jkf.plot.estimates(jkf.filter(unit(), [1.0]), sensor=0, ax=ax)
