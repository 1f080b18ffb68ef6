"""The two-turn track of Hartikainen, Solin and Särkkä's *Optimal filtering with Kalman filters and
smoothers*, chapter 4, and the sensors that see it.
"""

import numpy as np

from skjmls import models

DT, N_ROWS = 0.1, 200
POSTS = [(-0.5, 3.5), (-0.5, -3.5), (7, 3.5), (7, -3.5)]
INITIAL = {"startprob": [0.86, 0.14], "init_mean": [0.1, 1, 0, 0, 0], "init_cov": 0.1}
SENSORS = {
    "Positions": lambda motion: motion,
    "Four bearings": lambda motion: models.bearings(motion, at=POSTS, bearing_std=0.1),
    "Radar across ±π": lambda motion: models.range_bearing(
        motion, at=(9, 0), range_std=0.1, bearing_std=0.05
    ),
    "Radar that is passed over": lambda motion: models.range_bearing(
        motion, at=(2, 0.05), range_std=0.1, bearing_std=0.3
    ),
}


def tracker(sensor, dt=DT, initial=INITIAL, **keywords):
    settings = {
        "accel_std": [0.1, 0],
        "turn_std": (0.015 / DT) ** 0.5,
        "noise_std": 0.05**0.5,
        "stay": 0.9,
    }
    return SENSORS[sensor](models.free_turn(dt, **settings | keywords)).replace(**initial)


def true_states():
    turn, states = tracker("Positions").move[1], np.zeros((N_ROWS, 5))
    states[0, 1], states[40:90, 4], states[110:160, 4] = 1, 1, -1
    for t in range(1, N_ROWS):
        states[t] = turn([[*states[t - 1, :4], states[t, 4]]])
    return states


def readings(model, states, rng):
    signal = states[:, [0, 2]] if model.observe is None else model.observe(states)
    R = model.base.R[0] if model.R is None else model.R[0]
    y = signal + rng.normal(size=signal.shape) * np.sqrt(np.diag(R))
    y[:, model.angles] = (y[:, model.angles] + np.pi) % (2 * np.pi) - np.pi
    return y
