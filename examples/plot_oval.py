"""
Laps of an oval: switching on the observations
==============================================

A car's position decides when a straight gives way to a bend. With ``switch_on`` the model learns
those boundaries, so its simulations go on lapping. A plain Markov chain turns at random.
"""

import matplotlib.pyplot as plt

from skjmls import RBPSAEMIdentifier, plotting
from skjmls.datasets import make_oval

data = make_oval(800, random_state=0)
X = data.states  # the position itself; data.X shows it through ten noisy sensors

settings = {"n_modes": 4, "n_lags": 1, "tied": ["R"], "random_state": 0}
fits = {
    "Markov switching": RBPSAEMIdentifier(**settings).fit(X),
    "Switching on the position": RBPSAEMIdentifier(switch_on=[0, 1], **settings).fit(X),
}

_, axes = plt.subplots(3, sharex=True, sharey=True, figsize=(7, 8), layout="constrained")
modes = fits["Switching on the position"].predict(X)
axes[0].scatter(*X.T, s=6, c=[plotting.mode_color(k) for k in modes])
axes[0].set(title="The data, by learned mode", xlim=(-7, 7), ylim=(-3, 3))
for ax, (name, fit) in zip(axes[1:], fits.items(), strict=True):
    paths = fit.simulate(X, horizon=200, n_paths=5)
    colors = [plotting.mode_color(k) for k in paths.modes.ravel()]
    ax.scatter(*paths.observations.reshape(-1, 2).T, s=4, c=colors)
    ax.set_title(f"{name}: five simulated futures")
plt.show()
