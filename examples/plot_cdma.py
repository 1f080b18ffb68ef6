"""
Narrowband interference in CDMA
===============================

Chips of +1 and -1 arrive on top of interference many times their size. The modes are the
chips, and the state is the interference.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

from skjmls import JMLSFilter, JMLSMapEstimator, JMLSSmoother
from skjmls.datasets import make_cdma

levels = np.array([0.4, 0.6, 0.8, 1.0])
runs = [make_cdma(2000, noise_std=level, random_state=0) for level in levels]

_, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for name, kind, marker in [
    ("filter", JMLSFilter, "s"),
    ("best path", JMLSMapEstimator, "^"),
    ("smoother", JMLSSmoother, "o"),
]:
    decided = [kind(run.model, random_state=0).fit(run.X).predict(run.X) for run in runs]
    errors = [100 * (chips != run.modes).mean() for chips, run in zip(decided, runs, strict=True)]
    ax.plot(levels, errors, marker=marker, label=name)
ax.plot(levels, 100 * norm.sf(1 / levels), "k:", label="no interference")
ax.set(xlabel="noise deviation", ylabel="bit errors (%)")
ax.legend()
plt.show()
