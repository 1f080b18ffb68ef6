"""Coordinates for each mode's own basis, in which a narrow curved valley is straight.

Giving one mode the state ``M x + c`` changes nothing within its stays, so only the rows at a switch
have a say. Yet it moves nearly all that mode's entries at once, and not linearly. An optimiser in
the entries themselves crawls along that valley for hundreds of steps.
"""

from typing import Any, NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import IN_EQUATIONS, ByEquation, System
from skjmls._core.types import Floats
from skjmls._learning.em.e_step import Statistics
from skjmls._learning.parameters.structure import Structure

# Each basis is credited with this many switches, which keeps a step short where it has few.
_PSEUDO_SWITCHES = 10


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


class Change(NamedTuple):
    """Each mode's new basis, as maps of ``(x, 1)``."""

    forward: Floats
    back: Floats
    regressors: ByEquation[Floats]  # ``back`` on all of an equation's: the state first, and 1 last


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
        information += np.tensordot(switches, visible, 1) + _PSEUDO_SWITCHES * usual
        self._left = psd.whitener(information[self._modes])[0]
        self._right = psd.whitener(psd.symmetric(moments))[0]
        widths = n + 1, *(each.free.shape[-1] for each in self._equations)
        self._identity, *self._regressor_identities = (
            np.tile(np.eye(width), (origin.n_modes, 1, 1)) for width in widths
        )

    def change(self, point: Floats) -> Change:
        """Return the change of bases at a point."""
        n, picked = len(self._state_and_one) - 1, self._state_and_one
        forward = self._identity.copy()
        forward[self._modes, :n] += (
            psd.transpose(self._left) @ point.reshape(-1, n, n + 1) @ self._right
        )
        back = np.linalg.inv(forward)
        by_equation = ByEquation(*(each.copy() for each in self._regressor_identities))
        for each in by_equation:
            each[:, :n, picked] = back[:, :n]
        return Change(forward, back, by_equation)

    def apply(self, change: Change, system: System) -> System:
        """Return the system in the new bases."""
        (state, obs), n = self._equations, system.n_states
        M = change.forward[:, :n, :n]
        moved = M @ state.coefficients(system)
        moved[..., -1] += change.forward[:, :n, -1]
        noise = psd.symmetric(M @ state.noise(system) @ psd.transpose(M))
        system = state.put(system, moved @ change.regressors.state, noise)
        return obs.put(system, obs.coefficients(system) @ change.regressors.obs, obs.noise(system))

    def undo(self, change: Change, statistics: Statistics) -> Statistics:
        """Restate the statistics of a system that ``apply`` gave for the one that it was given."""
        sums: dict[str, Any] = {}
        for name, back, old in zip(
            ByEquation._fields, change.regressors, statistics.sums, strict=True
        ):
            size, lift = old.shape[1] - back.shape[1], np.zeros(old.shape)
            lift[:, :size, :size] = back[:, :size, :size] if name == "state" else np.eye(size)
            lift[:, size:, size:] = back
            sums[name] = lift @ old @ psd.transpose(lift)
        return statistics._replace(**sums)

    def gradient(self, change: Change, system: System, statistics: Statistics) -> Floats:
        """Return the log-likelihood's gradient, given what ``apply`` gave and its statistics."""
        (state, obs), n, m = self._equations, system.n_states, system.n_obs
        by_residual = psd.inverse(state.noise(system)) @ statistics.state[:, :n]
        by_state = by_residual[..., n:]
        by_obs = psd.inverse(obs.noise(system)) @ statistics.obs[:, :m, m:]
        # A further small change [dM | dc] acts on the new state, and is undone in the regressors.
        slope = -psd.transpose(system.by_mode("A")) @ by_state
        on_state = psd.transpose(system.by_mode("C")) @ by_obs[..., self._state_and_one]
        slope[..., self._state_and_one] -= on_state
        slope[..., :n] += (
            by_state @ psd.transpose(state.coefficients(system)) + by_residual[..., :n]
        )
        slope[..., :n] -= statistics.state[:, -1:, -1:] * np.eye(n)
        slope[..., -1] += by_state[..., -1]
        slope = slope[..., self._state_and_one] @ psd.transpose(change.back)
        return (self._left @ slope[self._modes] @ self._right.T).ravel()
