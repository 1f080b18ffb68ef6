"""
Which activity is this?
=======================

``JMLSClassifier`` learns three simulated activities from one label in twenty rows. It then labels a
new recording that has a gap and a glitch, both with hindsight and as the rows arrive.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

from skjmls import JMLSClassifier

NAMES = np.array(["cycle", "run", "walk"])
rng = np.random.default_rng(0)


def recording(n_stays):
    """Return noisy rows that ring at each activity's frequency, and their activities."""
    classes = (np.cumsum(rng.integers(1, 3, n_stays)) % 3).repeat(80)
    noise = rng.normal(size=(2, len(classes)))
    rings = [lfilter([np.sin(f)], [1, -1.6 * np.cos(f), 0.64], noise[0]) for f in (0.7, 1.4, 2.2)]
    return (np.choose(classes, rings) + 0.3 * noise[1])[:, None], NAMES[classes]


X, y = recording(30)
marked = np.where(np.arange(len(y)) % 20 == 10, y, None)
new, truth = recording(8)
new[200:210], new[400] = np.nan, 8.0

figure, axes = plt.subplots(3, sharex=True, layout="constrained")
axes[0].plot(new, color="black", lw=0.6)
for ax, causal in zip(axes[1:], (False, True), strict=True):
    classifier = JMLSClassifier(causal=causal).fit(X, marked)
    ax.plot(classifier.predict_proba(new), label=classifier.classes_)
    ax.set_title(f"causal={causal}: {classifier.score(new, truth):.0%} of the rows are right")
    ax.set_ylabel("probability")
axes[-1].set_xlabel("row")
axes[-1].legend(loc="center right")
plt.show()
