"""
A manoeuvring target
====================

The filter uses the past, the smoother all the rows, and the MAP estimator finds one best
sequence of turns. Only the position is measured.
"""

import matplotlib.pyplot as plt
import numpy as np

from skjmls import JMLSFilter, JMLSMapEstimator, JMLSSmoother, plotting
from skjmls.models import coordinated_turn

model = coordinated_turn(np.radians([0, 6, -6]), accel_std=0.3, noise_std=25, stay=0.95).replace(
    init_mean=[0, 30, 0, 0],
    init_cov=np.diag([400, 4, 400, 4]),
    mode_names=["straight", "left", "right"],
)
truth = model.sample(150, random_state=3)
X = truth.observations
estimators = {
    "IMM filter": JMLSFilter(model, method="imm"),
    "Smoother": JMLSSmoother(model, random_state=0),
    "Best path": JMLSMapEstimator(model),
}
results = {name: each.fit(X).infer(X) for name, each in estimators.items()}

_, axes = plt.subplots(3, figsize=(7, 8), layout="constrained")
for ax, (name, result) in zip(axes, results.items(), strict=True):
    error = np.sqrt(((result.state_mean - truth.states)[:, [0, 2]] ** 2).sum(axis=1).mean())
    right = (result.modes == truth.modes).mean()
    ax.plot(*X.T, ".", color="lightgrey", zorder=0, label="fixes")
    plotting.plot_track(result, ax=ax)
    ax.set_title(f"{name}: position error {error:.1f}, {right:.0%} of modes right")

# %%
# The smoother samples. Its chains should wander over the same range.

print(results["Smoother"].diagnostics)
plotting.plot_trace(results["Smoother"])
plt.show()
