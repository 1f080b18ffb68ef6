"""
Where a recording changes
=========================

``JMLSSegmenter`` is told nothing but the rows. It finds the eras of US inflation, interest rates
and unemployment, and in a simulated vibration it recognises a regime that returns.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from skjmls import JMLSSegmenter, plotting
from skjmls.datasets import load_us_macro

macro = load_us_macro(as_frame=True).X[["infl", "tbilrate", "unemp"]]
economy = JMLSSegmenter().fit(macro)
print(pd.DataFrame(economy.segments_))
plotting.plot_segments(macro, economy)

# %%
# These three regimes have one level and about one spread. Only their rhythms differ.

regimes = np.repeat([0, 1, 0, 2], [300, 250, 200, 350])
noise = np.random.default_rng(0).normal(size=len(regimes))
rhythms = [lfilter([np.sin(f)], [1, -1.8 * np.cos(f), 0.81], noise) for f in (0.3, 0.9, 2.0)]
vibration = np.choose(regimes, rhythms)[:, None]

machine = JMLSSegmenter().fit(vibration)
print(machine.change_points_, machine.n_modes_)
plotting.plot_segments(vibration, machine)
plt.show()
