"""
Identifying a hybrid plant
==========================

Learn a two-mode system from its input and output, with no starting values. The state's
basis is arbitrary, so compare transfer functions, not matrices.
"""

import matplotlib.pyplot as plt

from skjmls import RBPSAEMIdentifier, metrics, plotting
from skjmls.datasets import make_random_scalar

data = make_random_scalar(3000, random_state=7)
identifier = RBPSAEMIdentifier(n_modes=2, n_states=1, input_columns=[1], random_state=0).fit(data.X)
print("Modes right:", metrics.mode_accuracy(data.modes, identifier.predict(data.X)))
print("H2 error by mode:", metrics.h2_error(data.model, identifier.model_))

_, axes = plt.subplots(3, figsize=(8, 7), layout="constrained")
for ax, phase in [(axes[0], False), (axes[1], True)]:
    plotting.plot_bode(identifier, phase=phase, ax=ax)
axes[0].set_title("The learned modes")
plotting.plot_trace(identifier, ax=axes[2])
plt.show()
