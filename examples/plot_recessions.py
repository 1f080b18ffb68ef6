"""
Recessions from GNP
===================

Learn two regimes from US GNP growth alone, and set the recessions that they imply beside
NBER's. Then smooth the same series under Hamilton's published model.
"""

import matplotlib.pyplot as plt
import numpy as np

from skjmls import JMLSSmoother, RBPSAEMIdentifier, plotting
from skjmls.datasets import load_us_gnp

gnp = load_us_gnp(as_frame=True)
identifier = RBPSAEMIdentifier(n_modes=2, n_states=0, random_state=0).fit(gnp.X)
print(identifier.summary())

# %%
# Modes are numbered by their mean, so mode 0 is the one with low growth.

named = identifier.model_.replace(mode_names=["recession", "expansion"])
learned = JMLSSmoother(named).fit(gnp.X).infer(gnp.X)
hamilton = JMLSSmoother(gnp.model, random_state=0).fit(gnp.X).infer(gnp.X)


def spells(in_recession):
    quarters = gnp.X.index.to_period("Q")
    edges = np.flatnonzero(np.diff(in_recession, prepend=False, append=False))
    return ", ".join(f"{quarters[a]}-{quarters[b - 1]}" for a, b in edges.reshape(-1, 2))


print(f"\nNBER\n  {spells(gnp.recession)}")
for name, result in [("Learned", learned), ("Hamilton's model", hamilton)]:
    agree = ((result.modes == 0) == gnp.recession).sum()
    print(f"{name}: agrees in {agree} of {len(gnp.X)} quarters\n  {spells(result.modes == 0)}")

# %%

figure, axes = plt.subplots(3, sharex=True, figsize=(8, 6), layout="constrained")
plotting.plot_series(gnp.X, learned, ax=axes[0]).set_title("Learned from the data")
plotting.plot_mode_proba(hamilton, ax=axes[1]).set_title("Hamilton's model")
axes[2].fill_between(gnp.dates, gnp.recession, step="mid", color=plotting.mode_color(0), lw=0)
axes[2].set(title="NBER recessions", ylim=(0, 1), yticks=[])
figure.savefig("recessions.png", dpi=120)
print("Saved recessions.png")
