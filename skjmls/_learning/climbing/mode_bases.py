"""Coordinates for each mode's own basis, in which a narrow curved valley is straight.

Giving one mode the state ``M x + c`` changes nothing within its stays, so only the rows at a switch
have a say. Yet it moves nearly all that mode's entries at once, and not linearly. An ascent in the
entries themselves crawls along that valley for hundreds of steps.
"""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import IN_EQUATIONS, System
from skjmls._core.types import Floats
from skjmls._learning.parameters.structure import Equation, Structure

from .e_step import Statistics


def has_own_bases(structure: Structure) -> bool:
    """Say whether any one mode's basis can change without breaking a constraint."""
    moved = [name for name in IN_EQUATIONS if name not in ("D", "ar", "R")]
    free = all(structure.free[name].all() and name not in structure.tied for name in moved)
    return free and structure.start_is_free and len(structure.free["A"]) > 1


def _visibility(system: System) -> Floats:
    """Return what the next ``n`` rows, each alone, say of a state that each mode takes over."""
    A, Q, C, R = (system.by_mode(name) for name in "AQCR")
    power, spread, information = A, 2 * Q, np.zeros_like(A)  # the state was itself uncertain
    for _ in range(system.n_states):
        seen = C @ power
        information += psd.transpose(seen) @ psd.inverse(C @ spread @ psd.transpose(C) + R) @ seen
        power, spread = A @ power, A @ spread @ psd.transpose(A) + Q
    return information


class ModeBases:
    """A point gives ``[M - I | c]`` for every mode but the most used, in rough standard errors."""

    def __init__(self, origin: System, structure: Structure, statistics: Statistics) -> None:
        n, self._equations = origin.n_states, structure.equations
        switches = np.maximum(statistics.counts, 0.0) * (1 - np.eye(origin.n_modes))
        self._modes = np.flatnonzero(switches.sum(axis=0) + switches.sum(axis=1) > 0)
        self._modes = self._modes[self._modes != statistics.occupancy.argmax()]
        self._state_and_one = np.append(np.arange(n), -1)
        self.size = len(self._modes) * n * (n + 1)
        moments = statistics.state.sum(axis=0)[n:, n:]
        moments = moments[np.ix_(self._state_and_one, self._state_and_one)] / moments[-1, -1]
        visible, usual = _visibility(origin), psd.inverse(moments)[:n, :n]
        information = switches.sum(axis=0)[:, None, None] * visible
        information += np.tensordot(switches, visible, 1) + 10 * usual
        self._left = psd.whitener(information[self._modes])[0]
        self._right = psd.whitener(psd.symmetric(moments))[0]

    def _affine(self, point: Floats, system: System, equation: Equation) -> Floats:
        """Return the change of each mode's regressors: the state first, and 1 last."""
        n, width = system.n_states, equation.free.shape[-1]
        changes = psd.transpose(self._left) @ point.reshape(-1, n, n + 1) @ self._right
        affine = np.tile(np.eye(width), (system.n_modes, 1, 1))
        affine[self._modes[:, None, None], np.arange(n)[:, None], self._state_and_one] += changes
        return affine

    def apply(self, point: Floats, system: System) -> System:
        """Return the system in the bases at a point."""
        (state, obs), n = self._equations, system.n_states
        affine = self._affine(point, system, state)
        inverse, M = np.linalg.inv(affine), affine[:, :n, :n]
        moved = M @ state.coefficients(system)
        moved[..., -1] += affine[:, :n, -1]
        noise = psd.symmetric(M @ state.noise(system) @ psd.transpose(M))
        system = state.put(system, moved @ inverse, noise)
        inverse = np.linalg.inv(self._affine(point, system, obs))
        return obs.put(system, obs.coefficients(system) @ inverse, obs.noise(system))

    def undo(self, point: Floats, system: System, statistics: Statistics) -> Statistics:
        """Restate the statistics of a system that ``apply`` gave for the one that it was given."""
        sums = {}
        for equation, old in zip(self._equations, statistics.sums, strict=True):
            each, inverse = equation.arrays, np.linalg.inv(self._affine(point, system, equation))
            size = old.shape[1] - inverse.shape[1]
            lift = np.zeros_like(old)
            lift[:, :size, :size] = (
                inverse[:, :size, :size] if each.name == "state" else np.eye(size)
            )
            lift[:, size:, size:] = inverse
            sums[each.name] = lift @ old @ psd.transpose(lift)
        return statistics._replace(**sums)

    def gradient(self, point: Floats, system: System, statistics: Statistics) -> Floats:
        """Return the log-likelihood's gradient, given what ``apply`` gave and its statistics."""
        (state, obs), n, m = self._equations, system.n_states, system.n_obs
        by_residual = psd.inverse(state.noise(system)) @ statistics.state[:, :n]
        by_state, by_obs = (
            by_residual[..., n:],
            psd.inverse(obs.noise(system)) @ statistics.obs[:, :m, m:],
        )
        # A further small change [dM | dc] acts on the new state, and is undone in the regressors.
        slope = -psd.transpose(system.by_mode("A")) @ by_state
        on_state = psd.transpose(system.by_mode("C")) @ by_obs[..., self._state_and_one]
        slope[..., self._state_and_one] -= on_state
        slope[..., :n] += (
            by_state @ psd.transpose(state.coefficients(system)) + by_residual[..., :n]
        )
        slope[..., :n] -= statistics.state[:, -1:, -1:] * np.eye(n)
        slope[..., -1] += by_state[..., -1]
        picked = np.ix_(self._modes, self._state_and_one, self._state_and_one)
        inverse = np.linalg.inv(self._affine(point, system, state)[picked])
        slope = slope[self._modes][..., self._state_and_one] @ psd.transpose(inverse)
        return (self._left @ slope @ self._right.T).ravel()
