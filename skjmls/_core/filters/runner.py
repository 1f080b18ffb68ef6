"""Run a filter through the pieces of a series."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skjmls._core.recursions import hmm
from skjmls._core.recursions.student.work import make_student
from skjmls._core.table.pieces import Piece
from skjmls._core.table.piecewise import PartTable, Tables
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.table.student_rows import Tails
from skjmls._core.types import Floats

from . import imm_gpb2
from .filter_output import Report, make_report
from .handover import hand_on, hand_on_particles
from .particle_filter import particle_filter, student_particle_filter
from .particle_set import make_swarm

# The particle filter returns to Python after this many rows, so that Ctrl-C is heard.
_STRETCH = 2000


class Method(NamedTuple):
    """A choice of filter."""

    name: str = "gpb2"
    n_particles: int = 0
    rng: np.random.Generator | None = None
    negligible: float = 0.0  # GPB2 skips pairs of modes that are less probable than this


GPB2 = Method()


class Runner:
    """A filter's memory on one table, which lets it resume. With no state it is always exact."""

    def __init__(self, rows: Rows, tails: Tails | None = None, method: Method = GPB2) -> None:
        least = math.log(method.negligible) if method.negligible else -math.inf
        self.rows, self.method, self.student = rows, method, make_student(tails)
        self.bank = imm_gpb2.make_bank(rows)._replace(least=least)
        has_particles = method.name == "particle" and dimensions(rows).n_states
        self.swarm = make_swarm(rows, method.n_particles) if has_particles else None

    def memory(self) -> list[Floats]:
        """Return the arrays that carry the past."""
        bank, swarm = self.bank, self.swarm
        particles = [swarm.alive, swarm.belief, swarm.log_weight, swarm.mode] if swarm else []
        return [bank.belief, bank.proba, bank.log_proba, *particles]

    def run(self, report: Report, start: int, stop: int) -> None:
        """Filter more rows."""
        bank, rows, student = self.bank, self.rows, self.student
        if self.swarm is None:
            is_imm = self.method.name == "imm"
            if student is None:
                (imm_gpb2.imm if is_imm else imm_gpb2.gpb2)(bank, report, rows, start, stop)
            else:
                heavy = imm_gpb2.student_imm if is_imm else imm_gpb2.student_gpb2
                heavy(bank, report, rows, start, stop, student)
            return
        assert self.method.rng is not None
        for first in range(start, stop, _STRETCH):
            particles = first, self.swarm, self.method.rng.random(min(_STRETCH, stop - first))
            if student is None:
                particle_filter(bank, report, rows, *particles)
            else:
                student_particle_filter(bank, report, rows, *particles, student)

    def take_over(self, other: "Runner", n_modes: int, report: Report, lead: int) -> None:
        """Go on from where the filter on another table stands."""
        bank, swarm = self.bank, self.swarm
        hand_on(
            bank, report, lead, other.bank.belief, other.bank.proba, other.bank.log_proba, n_modes
        )
        if swarm and other.swarm:
            hand_on_particles(swarm, other.swarm, len(other.bank.proba), len(bank.proba), n_modes)
        elif swarm:
            self.start_particles()

    def start_particles(self) -> None:
        """Give each mode of the bank one particle, as far as there are places."""
        assert self.swarm is not None
        bank, swarm = self.bank, self.swarm
        size = min(swarm.mode.shape[1], np.count_nonzero(bank.log_proba > -np.inf))
        modes = np.argsort(-bank.log_proba, kind="stable")[:size]
        swarm.alive[0] = size
        swarm.mode[0, :size] = modes
        swarm.belief[0, :size] = bank.belief[modes]
        swarm.log_weight[0, :size] = bank.log_proba[modes] - np.logaddexp.reduce(
            bank.log_proba[modes]
        )


class _Markov(Runner):
    """With no state the filter is the hidden Markov pass, which is quicker."""

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        self.forward = hmm.Forward(hmm.chain_of(rows), rows.const)

    def run(self, report: Report, start: int, stop: int) -> None:
        self.forward.advance(start, stop)
        self.bank.proba[:] = report.proba[stop - 1]
        self.bank.log_proba[:] = report.log_proba[stop - 1]


def runners_for(tables: Tables, method: Method) -> list[Runner]:
    """Return the filter on each part, at its start."""
    return [Runner(part.rows, part.tails, method) for part in tables.parts]


def in_turn(tables: Tables, runners: list[Runner], reports: list[Report]) -> Iterator[Piece]:
    """Yield each piece once its runner has taken over; the caller must run it."""
    last, n_modes = None, tables.parts[0].system.n_modes
    for piece in tables.cut.pieces:
        if last is not None:
            runners[piece.part].take_over(last, n_modes, reports[piece.part], piece.start - 1)
        yield piece
        last = runners[piece.part]


def run_filter(
    tables: Tables, reports: list[Report], method: Method = GPB2, all_logs: bool = True
) -> list[Report]:
    """Filter every piece into its part's report; ``all_logs`` is as in ``hmm.Forward``."""
    runners: list[Runner] = []
    for number, part in enumerate(tables.parts):
        if dimensions(part.rows).n_states:
            runners.append(Runner(part.rows, part.tails, method))
        else:
            runners.append(markov := _Markov(part.rows))
            reports[number] = reports[number]._replace(**markov.forward.out._asdict())
    for part_number, start, stop in in_turn(tables, runners, reports):
        runners[part_number].run(reports[part_number], start, stop)
    for runner, part, report in zip(runners, tables.parts, reports, strict=True):
        if isinstance(runner, _Markov):
            runner.forward.finish(all_logs)
        if part.shared is not None:
            report.log_likelihood[:] += part.shared
    return reports


def modes_report(part: PartTable) -> Report:
    """Allocate for the modes and the likelihood alone."""
    return make_report(*dimensions(part.rows), states=False)


def log_likelihoods(tables: Tables, negligible: float = 0.0) -> Floats:
    """Return each row's log-likelihood by GPB2."""
    reports = list(map(modes_report, tables.parts))
    run_filter(tables, reports, Method(negligible=negligible), all_logs=False)
    return tables.cut.gather([report.log_likelihood for report in reports])
