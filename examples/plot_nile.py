"""
The Nile's level shift
======================

A level that is constant except for rare jumps, seen with occasional outliers. The most
probable path has a single jump, and the smoother says how sure its date is.
"""

import matplotlib.pyplot as plt

from skjmls import JMLSMapEstimator, JMLSSmoother, plotting
from skjmls.datasets import load_nile
from skjmls.models import level_shifts

X = load_nile(as_frame=True).X
model = level_shifts(noise_std=125, shift_std=300, outlier_std=400)

path = JMLSMapEstimator(model).fit(X).infer(X).to_frame()
print(path[path["mode"] != "steady"])

result = JMLSSmoother(model, random_state=0).fit(X).infer(X)
_, axes = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
axes[0].plot(X.index, X["volume"], ".", color="grey", label="flow")
plotting.plot_states(result, ax=axes[0])
plotting.plot_mode_proba(result, ax=axes[1])
plt.show()
