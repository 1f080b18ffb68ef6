"""
Sparse deconvolution
====================

Rare impulses pass through a slow filter and are seen in noise. The posterior mean spreads a
doubtful impulse over its neighbours; the best path commits to one row.
"""

import matplotlib.pyplot as plt

from skjmls import JMLSMapEstimator, JMLSSmoother, plotting
from skjmls.models import bernoulli_gaussian, impulses

model = bernoulli_gaussian(ar=[1.51, -0.55], ma=[0.3], rate=0.04, impulse_std=1, noise_std=0.3)
truth = model.sample(250, random_state=1)
X = truth.observations
best = JMLSMapEstimator(model).fit(X).infer(X)
mean = JMLSSmoother(model, random_state=0).fit(X).infer(X)

_, axes = plt.subplots(3, sharex=True, figsize=(8, 6), layout="constrained")
plotting.plot_series(X, best, ax=axes[0])
rows = truth.modes.nonzero()[0]
for ax, name, result in [(axes[1], "best path", best), (axes[2], "posterior mean", mean)]:
    ax.vlines(range(len(X)), 0, impulses(result), color=plotting.mode_color(4), label=name)
    ax.plot(rows, impulses(truth)[rows], "kx", label="true")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
plt.show()
