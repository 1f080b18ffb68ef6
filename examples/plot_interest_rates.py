"""
Interest-rate regimes, with a forecast
======================================

The federal funds rate as an autoregression whose level and volatility switch. Tying ``A`` and
``C`` keeps one state for both modes, so that a mode means calm or turbulent.
"""

import matplotlib.pyplot as plt

from skjmls import JMLS, RBPSAEMIdentifier, plotting
from skjmls.datasets import load_fed_funds
from skjmls.models import sticky

X = load_fed_funds(as_frame=True).X[["fedfunds"]].loc[:"2006"]
init = JMLS(
    transmat=sticky(2, 0.9), A=0.9, Q=[0.1, 2], C=1, R=0.01, mode_names=["calm", "turbulent"]
)
identifier = RBPSAEMIdentifier(
    init=init, fixed=["C", "R", "obs_offset"], tied=["A"], random_state=0
)
print(identifier.fit(X).summary())

_, axes = plt.subplots(2, figsize=(8, 5.5), layout="constrained")
plotting.plot_series(X, identifier.infer(X), ax=axes[0])
plotting.plot_forecast(identifier.forecast(X, horizon=12), X.tail(40), ax=axes[1])

# %%

plotting.plot_transmat(identifier)
plt.show()
