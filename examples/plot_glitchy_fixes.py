"""
A tracker learned from glitchy fixes
====================================

Fixes arrive at irregular times, and one in 20 is far off. Gaussian noise must grow to cover the
glitches, which blurs every other fix. Student's t noise discounts them.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skjmls import ParametricJMLS, RBPSAEMIdentifier, models


def build(accel, noise):
    """The start is roughly known. Under a diffuse prior an early glitch can pass for a fix."""
    model = models.constant_velocity(dt=None, accel_std=accel, noise_std=noise)
    return model.replace(init_mean=0, init_cov=np.diag([100, 25, 100, 25]))


rng = np.random.default_rng(0)
steps = rng.uniform(0.5, 3, (150, 1))
truth = build(0.5, 3.0).replace(init_mean=[0, 5, 0, 0], init_cov=1).sample(150, steps, rng)
glitches = rng.normal(0, 100, (150, 2)) * (rng.random((150, 1)) < 0.05)
X = pd.DataFrame(truth.observations + glitches, columns=["east", "north"]).assign(dt=steps)

family = ParametricJMLS(
    build, start={"accel": 1.0, "noise": 10.0}, bounds={"accel": (0, None), "noise": (0, None)}
)
settings = {"init": family, "input_columns": "dt", "smoother": "adjoint"}
fits = {
    "Gaussian": RBPSAEMIdentifier(**settings).fit(X),
    "Student's t": RBPSAEMIdentifier(df="learn", **settings).fit(X),
}
for fit in fits.values():
    print(fit.summary(), end="\n\n")

# %%
# ``obs_weight`` is near 0 for a fix that was discounted.

_, (above, below) = plt.subplots(2, figsize=(8, 7), height_ratios=[2, 1], layout="constrained")
results, position = {name: fit.infer(X) for name, fit in fits.items()}, truth.states[:, [0, 2]]
above.plot(X.east, X.north, ".", color="grey", ms=4, label="fixes")
above.plot(*X[results["Student's t"].obs_weight < 0.05].to_numpy().T[:2], "rx", label="discounted")
for name, result in results.items():
    error = np.linalg.norm(result.obs_mean - position, axis=1)
    above.plot(*result.obs_mean.T, lw=1, label=name)
    below.plot(steps.cumsum(), error, label=f"{name}: RMS {np.sqrt(np.mean(error**2)):.1f}")
above.set(xlabel="east", ylabel="north")
above.set_aspect("equal", adjustable="datalim")
below.set(xlabel="time", ylabel="position error")
above.legend()
below.legend()
plt.show()
