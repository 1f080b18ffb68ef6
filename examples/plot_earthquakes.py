"""
Counts: a century of earthquakes
================================

The yearly number of large earthquakes varies far more than one Poisson rate allows. Three rates
that take turns explain it.
"""

import matplotlib.pyplot as plt

from skjmls import RBPSAEMIdentifier, plotting
from skjmls.datasets import load_earthquakes

X = load_earthquakes(as_frame=True).X
steady = RBPSAEMIdentifier(n_modes=1, n_states=0, family="poisson").fit(X)
print(*steady.summary().residual_notes, sep="\n")

# %%
# With three modes no remark is left. ``obs_offset`` holds the logarithms of the rates.

fit = RBPSAEMIdentifier(n_modes=3, n_states=0, family="poisson", random_state=0).fit(X)
print(fit.summary())
plotting.plot_series(X, fit.infer(X))
plotting.plot_residuals(fit.one_step(X))
plt.show()
