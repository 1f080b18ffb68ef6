"""Hand a filter's beliefs from the table of one part to that of the next; see ``table.pieces``.

The states that the next row depends on come first in both, so a belief is cut short or padded
with zeros. A mode's variants keep their numbers, and those that have none there join the last.
"""

import math

from skjmls._core.algebra.log_weights import SMALL
from skjmls._core.algebra.small_matrices import clear
from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.compiling.scalars import exp, log
from skjmls._core.types import Floats

from .filter_output import Report, write_states
from .imm_gpb2 import Bank
from .particle_set import Swarm


@inline
def successor(k: int, n_before: int, n_after: int, n_modes: int) -> int:
    """Return the mode that ``k`` becomes, between tables with these numbers of modes."""
    mode, variant = divmod(k, n_before // n_modes)
    return mode * (n_after // n_modes) + min(variant, n_after // n_modes - 1)


@inline
def logarithm_at(proba: Floats, log_proba: Floats, k: int) -> float:
    """Return a log probability from a filter that has written only the small ones."""
    return log(proba[k]) if proba[k] > SMALL else log_proba[k]


@inline
def resize(out: Floats, belief: Floats, factor: float) -> None:
    """Copy a multiple of a belief, or of anything in that layout, into one of another length."""
    n_out, n_in = len(out) - 1, len(belief) - 1
    clear(out, n_out + 1)
    for i in range(min(n_out, n_in)):
        out[n_out, i] = factor * belief[n_in, i]
        for j in range(min(n_out, n_in)):
            out[i, j] = factor * belief[i, j]


@kernel
def hand_on(
    bank: Bank,
    report: Report,
    lead: int,
    beliefs: Floats,
    proba: Floats,
    log_proba: Floats,
    n_modes: int,
) -> None:
    """Start a bank from another's last row, and record that in the ``lead`` row of a report."""
    for k in range(len(bank.proba)):
        bank.log_proba[k] = -math.inf
    for j in range(len(proba)):
        k = successor(j, len(proba), len(bank.proba), n_modes)
        new = logarithm_at(proba, log_proba, j)
        if new > bank.log_proba[k]:
            resize(bank.belief[k], beliefs[j], 1.0)
        if new != -math.inf:
            old = bank.log_proba[k]
            bank.log_proba[k] = max(old, new) + log(1.0 + exp(-abs(old - new)))
    for k in range(len(bank.proba)):
        report.proba[lead, k] = bank.proba[k] = exp(bank.log_proba[k])
        report.log_proba[lead, k] = bank.log_proba[k]
    report.log_likelihood[lead] = 0.0
    write_states(report, lead, bank.belief)


@kernel
def hand_on_particles(
    swarm: Swarm, other: Swarm, n_before: int, n_after: int, n_modes: int
) -> None:
    """Start a set of particles from another's."""
    swarm.alive[0] = other.alive[0]
    for i in range(other.alive[0]):
        resize(swarm.belief[0, i], other.belief[0, i], 1.0)
        swarm.log_weight[0, i] = other.log_weight[0, i]
        swarm.mode[0, i] = successor(other.mode[0, i], n_before, n_after, n_modes)
