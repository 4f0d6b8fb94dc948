"""A real robot's odometry, with simulated position fixes at 2 Hz, tuned against motion capture.

The runs and the published noise are those of UKF-M: see data/README.md. The robot has no position
sensor, so each fix is the true position plus 0.1 m of noise. The noise is tuned on one run, and
scored on the other two, each with many draws of the fixes.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jkf

jax.config.update("jax_enable_x64", True)

FIX_NOISE, FIX_PERIOD, DRAWS = 0.1, 0.5, 20
rng = np.random.default_rng(0)


def read(number):
    """The fixes, the inputs and the true poses. An input is the odometry and the step's length."""
    log = np.loadtxt(Path(__file__).parent / f"data/wifibot{number}.csv", delimiter=",", skiprows=1)
    time, odometry, poses = log[:, 0] - log[0, 0], log[:, 1:4], log[:, 4:]
    has_fix = np.diff(time // FIX_PERIOD, prepend=0) > 0
    fixes = poses[:, 1:] + FIX_NOISE * rng.normal(size=(DRAWS, len(time), 2))
    inputs = np.column_stack([odometry, np.diff(time, append=time[-1])])
    return np.where(has_fix[:, None], fixes, np.nan), inputs, poses


def from_odometry(pose, u, params):
    """What the turn rate and the speeds forward and sideways do to the heading, x and y."""
    cos, sin = jnp.cos(pose[0]), jnp.sin(pose[0])
    return u[3] * jnp.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])


def odometry_noise(pose, u, params):
    """Wheels slip more the faster they go: a floor, and a share of each rate."""
    return params["floor"] ** 2 + (params["share"] * u[:3]) ** 2


published = jkf.NonlinearModel(
    f=lambda pose, u, params: pose + from_odometry(pose, u, params) @ u[:3],
    h=lambda pose, u, params: pose[1:],
    G=from_odometry,
    Q=odometry_noise,
    params={"floor": np.array([0.15, 0.15, 0.05]), "share": np.zeros(3)},
    R=FIX_NOISE**2,
    P0=np.square([0.05, 0.01, 0.01]),  # each run starts at the origin
    state_angles=[0],
)
runs = {number: read(number) for number in (1, 4, 5)}
y, u, poses = runs.pop(1)
guess = published.replace(params=published.params | {"share": np.full(3, 0.1)})
tuned = jkf.tune(guess, y, u, truth=poses, loss="nll", free="params")
print(tuned.summary())
print({name: np.abs(own).round(3).tolist() for name, own in tuned.model.params.items()})

scores = {}
figure, panels = plt.subplots(2, figsize=(9, 5), layout="constrained")
for ax, (number, (y, u, poses)) in zip(panels, runs.items(), strict=True):
    for name, model in {"published": published, "tuned": tuned.model}.items():
        out = jkf.filter(model, y, u)
        errors = np.array(out.mean - poses)
        errors[..., 0] = np.angle(np.exp(1j * errors[..., 0]))
        position, heading = np.mean(errors[..., 1:] ** 2) * 2, np.mean(errors[..., 0] ** 2)
        density = jax.scipy.stats.multivariate_normal.logpdf(errors, 0 * errors, out.cov).mean()
        scores[number, name] = position**0.5, np.degrees(heading**0.5), float(density)
        line = "RMSE {:.4f} m and {:.2f}°, log-density of a true pose {:.2f}"
        print(f"Run {number}, {name}:", line.format(*scores[number, name]))
    first = jax.tree.map(lambda leaf: leaf[0], out)
    jkf.plot.track(first, (1, 2), truth=poses, measurements=y[0], ax=ax)
    ax.set(title=f"Run {number}, tuned on run 1; simulated fixes", xlabel="x (m)", ylabel="y (m)")
Path("build").mkdir(exist_ok=True)
figure.savefig("build/robot.png", dpi=100)
