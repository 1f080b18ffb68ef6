"""
A grid search over annealing schedules
======================================

The MAP estimator's score is the objective that it reached, so a grid search needs no labels.
Nothing is learned here, so the one split trains and tests on every row.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV

from skjmls import JMLSMapEstimator, plotting
from skjmls.datasets import make_maneuver

data = make_maneuver(random_state=0)
annealer = JMLSMapEstimator(data.model, method="anneal", n_iter=500, polish=False, random_state=0)
grid = {
    "schedule": ["linear", "exponential", "polynomial", "logarithmic"],
    "start_temperature": [1, 2, 10],
}
search = GridSearchCV(annealer, grid, cv=[(np.arange(400), np.arange(400))]).fit(data.X)
table = pd.DataFrame(search.cv_results_)
print(
    table.pivot(index="param_schedule", columns="param_start_temperature", values="mean_test_score")
)

# %%
# Beam search, the default, is usually better than any of them.

ax = plotting.plot_trace(search.best_estimator_.infer(data.X))
beam = JMLSMapEstimator(data.model).fit(data.X).infer(data.X)
ax.axhline(beam.objective, color="grey", ls="--", label="beam search")
ax.set_title(f"Best schedule: {search.best_params_}")
ax.legend()
plt.show()
