"""
A switching VAR, and a check of it
==================================

The growth of US output, consumption and investment, as a vector autoregression whose noise
switches. The calm mode is the Great Moderation.
"""

import matplotlib.pyplot as plt
import numpy as np

from skjmls import RBPSAEMIdentifier, plotting
from skjmls.datasets import load_us_macro

levels = load_us_macro(as_frame=True).X[["realgdp", "realcons", "realinv"]]
X = 100 * np.log(levels).diff().dropna()

plain = RBPSAEMIdentifier(n_modes=1, n_states=0).fit(X)
print(*plain.summary().residual_notes, sep="\n")

# %%
# Constant means and noise leave patterns in the residuals. Add lags that the modes share.

var = RBPSAEMIdentifier(n_modes=2, n_lags=2, tied=["ar", "obs_offset"], random_state=0).fit(X)
print(var.summary().to_frame().filter(like="lag 1", axis=0).round(2))
print(f"BIC {plain.bic(X):.0f} -> {var.bic(X):.0f}, growth rate {var.model_.growth_rate:.2f}")
print(*var.summary().residual_notes or ["No remark on the residuals."], sep="\n")

plotting.plot_series(X[["realgdp"]], var.infer(X))
plotting.plot_residuals(var.one_step(X))

# %%
# Simulated paths answer questions about several quarters at once.

falls = var.simulate(X, horizon=8, n_paths=5000).observations[:, :, 0] < 0
twice = (falls[:, 1:] & falls[:, :-1]).any(axis=1)
print(f"Output falls in two successive quarters of the next eight in {twice.mean():.0%} of paths")

# %%
# How does investment answer a shock to consumption? Draws of the parameters give the bands. A
# smaller model keeps the sampler quick.

pair = X[["realcons", "realinv"]]
small = RBPSAEMIdentifier(n_modes=2, n_lags=1, tied=["ar", "obs_offset"], random_state=0).fit(pair)
draws = small.sample_models(pair, n_draws=600)
print(draws.diagnostics, small.summary().intervals["expected_durations"], sep="\n")
plotting.plot_impulse_response(draws, horizon=8, shock="realcons", output="realinv")
plt.show()
