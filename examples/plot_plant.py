"""
A plant with a dead zone
========================

A valve ignores small commands. One linear mode cannot simulate that, and three that the command
switches can.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from skjmls import RBPSAEMIdentifier, plotting

rng = np.random.default_rng(0)
command = rng.normal(size=120).repeat(15)
flow = lfilter([0.1], [1, -1.5, 0.6], command - command.clip(-0.7, 0.7))
rows = pd.DataFrame({"flow": flow + 0.03 * rng.normal(size=len(flow)), "command": command})
X, new = rows[:1200], rows[1200:]

_, axes = plt.subplots(2, figsize=(8, 5), sharex=True, layout="constrained")
settings = {"n_lags": 2, "input_columns": "command", "focus": "simulation"}
plants = {
    "One mode": RBPSAEMIdentifier(1, **settings),
    "Three modes": RBPSAEMIdentifier(3, switch_on="command", tied=["ar"], **settings),
}
for ax, (title, plant) in zip(axes, plants.items(), strict=True):
    plotting.plot_free_run(plant.fit(X), new, ax=ax).set_title(title)
plt.show()
