"""
States as features in a pipeline
================================

A scaler, an identifier and a classifier in a row. The learned state is a denoised
summary of three sensors, so the classifier does better with it than with the sensors.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skjmls import JMLS, RBPSAEMIdentifier
from skjmls.models import sticky

model = JMLS(
    transmat=sticky(2, 0.97), A=0.97, Q=0.1, C=[[1], [-1], [0.5]], R=[2 * np.eye(3), 20 * np.eye(3)]
)
sample = model.sample(1600, random_state=0)
X, y = sample.observations, sample.states[:, 0] > 0

shared = ["A", "C", "Q", "state_offset", "obs_offset"]
identifier = RBPSAEMIdentifier(tied=shared, smoother="adjoint", random_state=0)
pipelines = {
    "sensors": make_pipeline(StandardScaler(), LogisticRegression()),
    "smoothed state": make_pipeline(StandardScaler(), identifier, LogisticRegression()),
}
scores = {
    name: cross_val_score(each, X, y, cv=TimeSeriesSplit(3)).mean()
    for name, each in pipelines.items()
}

_, ax = plt.subplots(figsize=(6, 2), layout="constrained")
ax.bar_label(ax.barh(list(scores), scores.values(), color="grey"), fmt="%.2f", padding=3)
ax.set(xlabel="held-out accuracy", xlim=(0.5, 1))
plt.show()
