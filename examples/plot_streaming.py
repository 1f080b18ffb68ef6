"""
Irregular sampling with gaps, streamed
======================================

Position fixes arrive at random times, and some are lost. A continuous-time model reads each
row's time step from an input, and a stream takes the rows as they come.
"""

import pickle

import matplotlib.pyplot as plt
import numpy as np

from skjmls import JMLSFilter, plotting
from skjmls.models import continuous_time

model = continuous_time(
    A=[[0, 1], [0, -0.3]],
    Q=[np.diag([0, 0.005]), np.diag([0, 2.0])],
    rates=[[0, 0.03], [0.06, 0]],
    C=[[1, 0]],
    R=0.05,
    init_cov=1,
    mode_names=["drifting", "driven"],
)
rng = np.random.default_rng(2)
steps = rng.exponential(0.7, size=(200, 1))
truth = model.sample(200, steps, rng)
fixes = np.where(rng.random((200, 1)) < 0.2, np.nan, truth.observations)

tracker = JMLSFilter(model, method="imm", input_columns=[1]).fit([[0.0, 1.0]])
stream, updates = tracker.stream(), []
for row, (fix, step) in enumerate(zip(fixes, steps, strict=True)):
    updates.append(stream.update(fix, step))
    if row == 100:  # stop here, and resume later
        stream = pickle.loads(pickle.dumps(stream))

times = steps.cumsum()
_, axes = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
axes[0].plot(times, fixes, ".", color="grey", label="fixes")
axes[0].plot(times, [each.state_mean[0] for each in updates], "k", lw=1, label="filtered")
axes[1].fill_between(
    times, truth.modes, step="pre", color=plotting.mode_color(1), lw=0, label="driven"
)
axes[1].plot(times, [each.mode_proba[1] for each in updates], "k", lw=1, label="P(driven)")
axes[1].set_xlabel("time")
for ax in axes:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.show()
