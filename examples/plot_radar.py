"""
A radar track
=============

A radar reports each echo's range and bearing, and one echo in twenty is false. The live track
shuts those out with a gate. The smoother then has all the echoes that were let in.
"""

import matplotlib.pyplot as plt
import numpy as np

from skjmls import JMLSFilter, JMLSSmoother, models

motion = models.free_turn(dt=2, accel_std=0.3, turn_std=0.02, stay=0.95)
model = models.range_bearing(motion, at=(0, 0), range_std=40, bearing_std=0.015)

rng = np.random.default_rng(4)
truth = model.replace(init_mean=[-6000, 0, 2500, -70, 0], init_cov=1e-4).sample(120, None, rng)
X = truth.observations.copy()
is_false = (rng.random(len(X)) < 0.05) & (np.arange(len(X)) > 5)
X[is_false] += rng.normal(size=(is_false.sum(), 2)) * [1500, 0.3]

stream = JMLSFilter(model).fit(X).stream(gate=0.9999)
updates = [stream.update(echo) for echo in X]
gated = np.array([update.gated for update in updates])
tracks = {
    "Live": np.array([update.state_mean for update in updates]),
    "Smoothed": JMLSSmoother(model, method="adjoint").fit_transform(
        np.where(gated[:, None], np.nan, X)
    ),
}

_, ax = plt.subplots(figsize=(7, 6), layout="constrained")
echoes = X[:, :1] * np.column_stack([np.cos(X[:, 1]), np.sin(X[:, 1])])
ax.plot(*echoes[~gated].T, ".", color="silver", label="Echoes")
ax.plot(*echoes[gated].T, "x", color="crimson", label="Shut out by the gate")
ax.plot(0, 0, "k^", label="Radar")
position = [0, 2]
for name, states in tracks.items():
    error = np.sqrt(((states - truth.states)[:, position] ** 2).sum(axis=1).mean())
    ax.plot(*states[:, position].T, label=f"{name}: RMS error {error:.0f} m")
ax.set(xlabel="East, m", ylabel="North, m", aspect="equal")
ax.legend()
plt.show()
