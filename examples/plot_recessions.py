"""Recessions from GNP."""

import matplotlib.pyplot as plt

from skjmls import JMLSSmoother
from skjmls.datasets import load_us_gnp

gnp = load_us_gnp()
proba = JMLSSmoother(gnp.model, random_state=0).fit(gnp.X).predict_proba(gnp.X)[:, 0]
print("Quarters that agree with NBER:", ((proba > 0.5) == gnp.recession).sum(), "of", len(proba))
plt.plot(gnp.dates, proba)
plt.savefig("recessions.png")
