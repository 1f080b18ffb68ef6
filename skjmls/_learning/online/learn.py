"""Take a further piece: a step of online EM, and now and then a search on a sample of the rows.

Online EM cannot leave a local optimum, and the first rows may not even show every mode. So a
bounded sample of the rows is kept: an even spread of them all, or under forgetting the latest. It
is searched afresh each time the rows have doubled, and under forgetting when the scores have
changed. A fit that EM would not reach from the present one then takes its place.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from skjmls._inference.parallel.blas import single_threaded_blas
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.em.e_step import weighted_sum
from skjmls._learning.em.problem import objective
from skjmls._learning.fit import Learned, identify
from skjmls._learning.initial_law.presample import learn_presample
from skjmls._learning.initial_law.state import with_initial_law
from skjmls._learning.initialize.search import sample_size
from skjmls._learning.initialize.starting_values import with_typical_lags
from skjmls._learning.optimize.local import em
from skjmls._learning.options import Options
from skjmls._segmentation.multistart import same_optimum_margin

from .arrivals import Arrivals, Place
from .running import Running

# Under forgetting, the rows of one step share a weight, so it takes this share of a half-life.
_STEP = 0.2
# The sample then spans two half-lives, or this many rows for each mode if that is more.
_FEWEST_ROWS = 100
# The steps of EM that show where the present fit is heading; they are worth two half-lives.
_STEPS_AHEAD = 3
# The scores have changed if they move by so many deviations. A change takes the second number of
# half samples to pass through the sample.
_CHANGED, _SEARCHES_AFTER_A_CHANGE = 3.0, 3


@dataclass
class Counts:
    """What decides when to search."""

    n_rows: int = 0
    weight: float = 0.0  # of those rows, after any forgetting
    stride: int = 1  # the sample has one stretch in so many
    searched_at: int = 0  # the rows at the last search
    searches_due: int = 0
    recent_rows: int = 0  # since the scores were last compared
    recent_score: float = 0.0
    earlier_mean: float = math.nan  # the score a row before those


@dataclass
class Learner:
    """Everything that carries over from one piece to the next."""

    options: Options
    half_life: float | None
    workers: Workers
    running: Running | None = None
    sample: Arrivals | None = None
    places: dict[Hashable, Place] = field(default_factory=dict)
    counts: Counts = field(default_factory=Counts)
    restarted_from: Learned | None = None  # in the latest piece

    @property
    def sample_size(self) -> int:
        """The most rows that are kept."""
        n_free = self.running.setup.problem.structure.n_free if self.running else 0
        most = 2 * sample_size(self.options, n_free)
        if self.half_life is None:
            return most
        return int(min(max(2 * self.half_life, _FEWEST_ROWS * self.options.n_modes), most))

    @property
    def has_every_row(self) -> bool:
        """Whether the sample is still all that has been seen."""
        return self.sample is not None and self.sample.n_rows == self.counts.n_rows

    def _blocks(self, rows: Arrivals) -> list[Arrivals]:
        length = rows.n_rows if self.half_life is None else _STEP * self.half_life
        length = min(math.ceil(length), rows.n_rows)
        return [rows.take(slice(first, first + length)) for first in range(0, rows.n_rows, length)]

    def _weights(self, n_rows: int) -> tuple[float, float]:
        """Return what a block leaves of the earlier rows' weight, and its own rows' mean weight."""
        rate = math.log(2) / (self.half_life or math.inf)
        return math.exp(-rate * n_rows), float(np.exp(-rate * np.arange(n_rows)).mean())

    def _count(self, block: Arrivals) -> None:
        left, weight = self._weights(block.n_rows)
        self.counts.n_rows += block.n_rows
        self.counts.weight = left * self.counts.weight + weight * block.n_rows

    def _keep(self, block: Arrivals) -> None:
        block = block if self.half_life else block.thinned(self.counts.stride)
        sample = block if self.sample is None else self.sample.followed_by(block)
        while self.half_life is None and sample.n_rows > self.sample_size:
            self.counts.stride *= 2
            sample = sample.thinned(self.counts.stride)
        self.sample = sample.take(slice(-self.sample_size, None))

    def _restart(self, running: Running, rows: Arrivals) -> float:
        """Let some rows stand for all so far, and return their log-likelihood."""
        running, total = replace(running, statistics=None, ends={}), 0.0
        for block in self._blocks(rows):
            left, weight = self._weights(block.n_rows)
            weight = weight if self.half_life else self.counts.weight / rows.n_rows
            running, score = running.after_e_step(block, left, weight)
            total += score
        self.running = running.after_m_step() if self.half_life else running
        return total

    def _fit(self, rows: Arrivals) -> tuple[Learned, Running]:
        rows = rows.by_sequence()
        learned = identify(self.options, rows.series(self.options), rows.known_modes, self.workers)
        return learned, Running(self.options, learned.setup, learned.system, None, {})

    def follow(self, learned: Learned, rows: Arrivals) -> None:
        """Go on from a whole fit, whose rows are not kept."""
        self._count(rows)
        self.counts.searched_at = rows.n_rows
        running = Running(self.options, learned.setup, learned.system, None, {})
        with single_threaded_blas(), np.errstate(all="ignore"):
            found = replace(learned.setup.problem, workers=self.workers).statistics(learned.system)
            ends = running.ends_of(rows.take(rows.sequence == rows.sequence[-1]))
        statistics = weighted_sum([(self.counts.weight / rows.n_rows, found)])
        self.running = replace(running, statistics=statistics, ends=ends)

    def _begin(self, rows: Arrivals) -> float:
        self.restarted_from, running = self._fit(rows)
        self._count(rows)
        self.counts.searched_at, score = rows.n_rows, self._restart(running, rows)
        self._keep(rows)
        return score

    def _renew_initial_law(self, running: Running, rows: Arrivals) -> None:
        problem = running.problem(rows)
        system = with_typical_lags(with_initial_law(problem, running.system), problem.series)
        shares = problem.probabilities(system).mean(axis=0)
        self.running = replace(running, system=learn_presample(problem, system, shares))

    def _search(self, present: Running, sample: Arrivals) -> None:
        """Restart from a fresh fit, if it beats the present one by more than chance."""
        self.counts.searched_at, rows = self.counts.n_rows, sample.by_sequence()
        try:
            learned, fresh = self._fit(rows)
        except ValueError:  # the sample may be all gaps
            return
        problem = present.problem(rows)
        ahead = em(problem, present.system, _STEPS_AHEAD, 0.0).fit
        gain = objective(fresh.problem(rows).evaluate(fresh.system)) - objective(ahead)
        gain += present.setup.units.log_jacobian(rows.y) - fresh.setup.units.log_jacobian(rows.y)
        margin = same_optimum_margin(rows.n_rows)
        if gain > (-margin if self.has_every_row else margin + problem.structure.n_free):
            self.restarted_from = learned
            self._restart(fresh, sample)

    def _compare_scores(self) -> None:
        """Call for searches if the latest rows have scored unlike those before them."""
        counts, n_obs = self.counts, self.sample.y.shape[1] if self.sample else 1
        mean = counts.recent_score / counts.recent_rows
        if abs(mean - counts.earlier_mean) > _CHANGED * math.sqrt(2 * n_obs / counts.recent_rows):
            counts.searches_due = _SEARCHES_AFTER_A_CHANGE
        counts.earlier_mean, counts.recent_score, counts.recent_rows = mean, 0.0, 0

    def _step(self, running: Running, block: Arrivals) -> float:
        running, score = running.after_e_step(block, *self._weights(block.n_rows))
        self.running, counts = running.after_m_step(), self.counts
        self._count(block)
        self._keep(block)
        counts.recent_rows += block.n_rows
        counts.recent_score += score
        is_due = searches = counts.n_rows >= 2 * counts.searched_at
        if self.half_life and 2 * counts.recent_rows >= self.sample_size:
            self._compare_scores()
            is_due, searches = True, searches or counts.searches_due > 0
            counts.searches_due = max(counts.searches_due - 1, 0)
        if is_due and self.sample and self.sample.n_rows > self.options.n_lags + 1:
            self._renew_initial_law(self.running, self.sample.by_sequence())
            if searches:
                self._search(self.running, self.sample)
        return score

    def learn(self, rows: Arrivals) -> float:
        """Take a piece, and return its log-likelihood under the models that met its rows."""
        total = 0.0
        with single_threaded_blas(), np.errstate(all="ignore"):
            if self.running is None:
                n_first = self.sample_size if self.half_life else rows.n_rows
                total = self._begin(rows.take(slice(n_first)))
                rows = rows.take(slice(n_first, None))
            for block in self._blocks(rows) if rows.n_rows else ():
                assert self.running is not None
                total += self._step(self.running, block)
        return total
