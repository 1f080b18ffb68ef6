"""How many tries each proposal gets, and when the search has looked enough.

The user's ``n_init`` sets the number of restarts. Otherwise the search goes down the table until it
is settled: several restarts agree, or a fit with a state passes a score test. Moves that find a new
optimum earn another round of moves.
"""

from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from skjmls._learning.em.problem import Fit
from skjmls._learning.optimize.race import Race, Try
from skjmls._segmentation.multistart import same_optimum_margin

from .context import Context
from .proposals import PROPOSALS, Kind, Proposal
from .score_test import ScoreTest, score_test

# The restarts of the methods other than "auto", unless ``init`` can stand alone.
_FEW_RESTARTS = 4
# The restarts that must agree. Two that began from the same modes often share their mistake.
_AGREEING = 3
# A right fit has adapted to its rows, so its score test is about 2 deviations below chance. No fit
# above the second of these passes, and one below the first needs the least support.
_CLEARLY_BELOW, _ABOUT_CHANCE = -0.5, 0.5
# A test is sharp if chance moves it by less than this many nats a row, so that it would show a
# shortfall of 0.02 a row.
_SHARP = 0.0045
# A fit that passes a sharp test is also kept once this many restarts have not beaten it.
_UNBEATEN = 4
# Bases of several dimensions can be wrong in ways that the test sees only faintly. It then needs
# this many rows, and a second try.
_TESTED_FROM = 2000
# A mode is in use if it has this share of an average mode's rows.
_IN_USE = 0.1
_RESTARTS = {each.name for each in PROPOSALS if each.kind is Kind.RESTART}
_RANDOM = {each.name for each in PROPOSALS if each.is_random}


@dataclass
class Budget:
    """Reads the race's trace."""

    context: Context
    race: Race[Fit]
    has_tails: bool  # of the model that Gaussian fits stand in for
    _tests: dict[float, ScoreTest] = field(default_factory=dict)  # by the fit's log-likelihood

    @property
    def margin(self) -> float:
        """Rough fits whose log-likelihoods are this close have found one optimum."""
        return same_optimum_margin(len(self.context.problem.series))

    @property
    def n_init(self) -> int | None:
        """The number of restarts, if that is set beforehand."""
        options = self.context.options
        if options.n_init or options.method == "auto":
            return options.n_init
        return 1 if self.context.has_usable_init else _FEW_RESTARTS

    @property
    def _restarts(self) -> list[Try]:
        return [each for each in self.race.trace if each.name in _RESTARTS]

    def n_tries(self, proposal: Proposal, is_first_round: bool) -> int:
        """Return the tries that a proposal gets now."""
        context, done = self.context, len(self._restarts)
        if not (is_first_round or proposal.is_random):
            return 0
        if proposal.kind is Kind.RESTART and self.n_init:
            return min(proposal.n_tries(context), self.n_init - done) if done < self.n_init else 0
        if proposal.kind is Kind.RESTART:
            is_wanted = is_first_round and (done < 2 or context.problem.has_enough_rows)
        else:
            is_thorough = context.options.method == "auto" and context.problem.has_enough_rows
            is_wanted = is_thorough and self._has_a_new_best_for(proposal)
        n_tries = proposal.n_tries(context) if is_wanted else 0
        return n_tries if n_tries and (proposal.kind is Kind.CHECK or not self.is_settled()) else 0

    def _has_a_new_best_for(self, move: Proposal) -> bool:
        """Say whether a new optimum has been found since a move's last tries began."""
        for name, tries in groupby(reversed(self.race.trace), lambda each: each.name):
            if any(each.gain > self.margin for each in tries):
                return True
            if name == move.name:
                break
        return False

    def wants_another_round(self, tries: list[Try], n_rounds: int) -> bool:
        """Go on until ``n_init`` is spent, and while moves find new optima, for a round a mode."""
        if tries and len(self._restarts) < (self.n_init or 0):
            return True
        has_moved = any(each.gain > self.margin for each in tries if each.name not in _RESTARTS)
        return has_moved and n_rounds < self.context.template.n_modes

    def _n_agreeing(self, tries: list[Try]) -> int:
        """Count those that reached the best, but a proposal that is not random only once.

        Its starts were picked to differ, so a tie among them shows a mode that is going to waste.
        """
        names = [
            each.name for each in tries if each.log_likelihood > self.race.record - self.margin
        ]
        return sum(name in _RANDOM for name in names) + len(set(names) - _RANDOM)

    def is_settled(self) -> bool:
        """Say whether further tries are unlikely to find a better optimum."""
        if (best := self.race.best) is None or len(self._restarts) < (self.n_init or 1):
            return False
        if self._n_agreeing(self._restarts) < _AGREEING and not self._passes_the_test(best):
            return False
        shares = self.context.problem.probabilities(best.system).mean(axis=0)
        return bool(shares.min() > _IN_USE / len(shares))

    def _passes_the_test(self, fit: Fit) -> bool:
        """Say whether a fit passes the score test, and something else supports it too.

        The test alone is not enough, because two modes that were merged can hide from it.
        """
        context, n_restarts = self.context, len(self._restarts)
        if not (context.can_guess_modes and fit.system.n_states):
            return False
        is_early = len(context.problem.series) < _TESTED_FROM or len(self.race.trace) < 2
        if context.has_bases and fit.system.n_states > 1 and is_early:
            return False
        test = self._score_test(fit)
        if not test.gain <= _ABOUT_CHANCE * test.deviation:
            return False
        is_sharp = test.deviation <= _SHARP * len(context.problem.series)
        passes_clearly = is_sharp and test.gain <= _CLEARLY_BELOW * test.deviation
        was_reached_twice = self._n_agreeing(self.race.trace) > 1
        if was_reached_twice:
            return passes_clearly or n_restarts > 1 or context.surrogates.is_clear
        is_unbeaten = is_sharp and n_restarts >= _UNBEATEN
        return is_unbeaten or (passes_clearly and context.surrogates.is_clear)

    def _score_test(self, fit: Fit) -> ScoreTest:
        if fit.log_likelihood not in self._tests:
            try:
                found = score_test(self.context.problem, fit.system, self.has_tails)
            except np.linalg.LinAlgError:
                found = ScoreTest(np.inf, np.inf)
            self._tests[fit.log_likelihood] = found
        return self._tests[fit.log_likelihood]
