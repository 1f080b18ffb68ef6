"""Take each proposal and each stage out of the default fit in turn, and see what is lost.

--reference names a folder of real series; see selection.py. Every proposal has its own random
streams, so taking one out changes no other. A problem is therefore fitted again only if the part
was at work in it: a stage that ran, or a proposal that improved on the best so far.
"""

import argparse
import warnings
import zlib
from collections import Counter
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from joblib import Parallel, delayed

from skjmls import RBPSAEMIdentifier
from skjmls._learning import methods
from skjmls._learning.initialize import restarts, search, surrogate_search
from skjmls._learning.optimize.race import LOG
from skjmls._segmentation import multistart

from .fit_problems import FAMILIES, real_series
from .tools import hardware, table, timed

# Each stage's module and function, and what stands in for it.
STAGES = {
    "particle SAEM": (methods, "_shake_by_saem", lambda options, problem, system: (system, [])),
    "realignment": (restarts, "realign", lambda context, system, *_: system),
    "refinement": (surrogate_search, "refine", lambda surrogate, found, *_: found),
    "split and merge in the surrogate": (surrogate_search, "split_and_merge", lambda *_: []),
    "regrouping": (multistart, "regroup", lambda cost, path, n_modes: path),
    "consensus": (multistart, "consensus", lambda paths, n_modes: paths[0]),
}
# Without these there may be no start at all.
NEEDED = {"one mode", "Markov chain"}


class Result(NamedTuple):
    """One fit."""

    log_likelihood: float
    seconds: float
    trace: list
    stages: set


def fit(case, without=None, **changes):
    """Fit a case, with one proposal or stage taken out."""
    trace, identifier = [], RBPSAEMIdentifier(**case.keywords, random_state=0, **changes)
    run = search.Race.run

    def run_others(race, name, *arguments):
        return None if name == without else run(race, name, *arguments)

    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(patch.object(LOG, "debug", lambda _, line: trace.append(line)))
        stack.enter_context(patch.object(search.Race, "run", run_others))
        spies = {
            name: stack.enter_context(
                patch.object(
                    module, function, wraps=idle if name == without else vars(module)[function]
                )
            )
            for name, (module, function, idle) in STAGES.items()
        }
        _, seconds = timed(identifier.fit, case.X)
        total = identifier.score_samples(case.X)[identifier.model_.n_lags :].sum()
    return Result(total, seconds, trace, {name for name, spy in spies.items() if spy.called})


@cache
def load_the_kernels():
    for name in ("short_scalar", "flawed_var", "threshold"):
        fit(FAMILIES[name][0](np.random.default_rng(0)))


def study(case, ablate):
    """Return the default fit, that from the truth, and those without each part that was at work."""
    load_the_kernels()
    whole = fit(case)
    warm = case.truth and fit(case, init=case.truth, n_init=1, method="em")
    parts = whole.stages | {each.name for each in whole.trace if each.gain} - NEEDED
    return whole, warm, {name: fit(case, name) for name in parts if ablate}


def by_family(names, results):
    for family in dict.fromkeys(names):
        own = [each for name, each in zip(names, results, strict=True) if name == family]
        short = [warm.log_likelihood - whole.log_likelihood for whole, warm, _ in own if warm]
        seconds = np.median([whole.seconds for whole, *_ in own])
        if short:
            yield (
                f"`{family}`",
                len(own),
                sum(np.greater(short, 1)),
                f"{max(0, *short):.1f}",
                f"{seconds:.2f}",
            )


def by_part(results):
    tries = [each for whole, *_ in results for each in whole.trace]
    counts, total = Counter(each.name for each in tries), sum(each[0].seconds for each in results)
    for name in [*counts, *STAGES]:
        pairs = [(whole, ablated[name]) for whole, _, ablated in results if name in ablated]
        losses = np.array([whole.log_likelihood - less.log_likelihood for whole, less in pairs])
        seconds = sum(each.seconds for each in tries if each.name == name)
        if name in STAGES:
            seconds = sum(whole.seconds - less.seconds for whole, less in pairs)
        if name not in NEEDED:
            n_tries, share = counts[name] or len(pairs), f"{100 * seconds / total:.1f}"
            yield (
                name,
                n_tries,
                share,
                sum(losses > 1),
                sum(losses < -1),
                f"{losses.max(initial=0):.0f}",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--families", nargs="+", default=[*FAMILIES, "real"])
    parser.add_argument("--times", type=float, default=1, help="a factor on the problems drawn")
    parser.add_argument("--whole-only", action="store_true", help="take nothing out")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    from . import ablation  # by this name, each worker imports it once

    cases = [
        (name, draw(np.random.default_rng([zlib.crc32(name.encode()), arguments.first_seed + i])))
        for name, (draw, count) in FAMILIES.items()
        for i in range(round(count * arguments.times) if name in arguments.families else 0)
    ]
    if "real" in arguments.families:
        cases += real_series(arguments.reference).items()
    print(hardware())
    jobs = (delayed(ablation.study)(case, not arguments.whole_only) for _, case in cases[::-1])
    results = Parallel(arguments.jobs, batch_size=1)(jobs)[::-1]
    header = ["Family", "Problems", "Over a nat short", "Worst, nats", "Median seconds"]
    table(header, by_family([name for name, _ in cases], results))
    header = ["Taken out", "Tries", "Share of the time, %", "Fits worse", "Fits better"]
    table([*header, "Worst loss, nats"], by_part(results))
