"""
Filardo's model: switching on an input
======================================

US industrial production moves between expansion and recession, and the leading index sets the
odds of each move. The fit starts from means of 0.5 and -0.5, with no dynamics and no slopes.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit

from skjmls import ParametricJMLS, RBPSAEMIdentifier, models, plotting
from skjmls.datasets import load_us_production


def build(mean, ar, std, odds, slope):
    """``odds`` and ``slope`` give the log odds of leaving each mode."""
    leave = expit(odds)
    transmat = [[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]]
    model = models.switching_autoregression(
        transmat, ar, std=std, mean=mean, mode_names=["expansion", "recession"]
    )
    return model.replace(switch_input=[[[0], [slope[0]]], [[slope[1]], [0]]])


data = load_us_production(as_frame=True)
start = {"mean": [0.5, -0.5], "ar": np.zeros(4), "std": 1.0, "odds": [-2, -2], "slope": [0, 0]}
family = ParametricJMLS(build, start, bounds={"std": (0, None)})
fit = RBPSAEMIdentifier(init=family, input_columns="leading", smoother="adjoint").fit(data.X)
print(fit.summary())
print("Filardo's means:", data.model.obs_offset.ravel(), "and ar:", data.model.A[0, 0])

# %%
# A falling index brings a recession on, and a rising one ends it.

_, axes = plt.subplots(2, figsize=(8, 6), layout="constrained")
plotting.plot_series(data.X, fit.infer(data.X), ax=axes[0])
plotting.plot_switching(fit, data.X, "leading", ax=axes[1])
plt.show()
