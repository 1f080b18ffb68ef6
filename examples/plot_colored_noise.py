"""
Coloured noise
==============

When the noises are autoregressive, a triplet chain carries them as extra states. A smoother
that takes them for white, with the right variances, does worse.
"""

import matplotlib.pyplot as plt
import numpy as np

from skjmls import JMLS, JMLSSmoother, TripletModel, TripletSmoother, plotting

plant = JMLS(A=0.5, Q=0.2, C=1, R=1)
model = TripletModel.from_colored_noise(plant, process_ar=0.9, measurement_ar=-0.8)
white = plant.replace(Q=model.init_cov[1, 1], R=model.init_cov[2, 2])
truth = model.sample(120, random_state=0)
X = truth.observations

_, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(8, 5), layout="constrained")
smoothers = {"Triplet smoother": TripletSmoother(model), "White noise assumed": JMLSSmoother(white)}
for ax, (name, smoother) in zip(axes, smoothers.items(), strict=True):
    result = smoother.fit(X).infer(X)
    error = np.mean((result.state_mean[:, 0] - truth.states[:, 0]) ** 2)
    ax.plot(truth.states[:, 0], color=plotting.mode_color(5), label="true")
    plotting.plot_states(result, states=[0], ax=ax).set_title(f"{name}: squared error {error:.2f}")
plt.show()
