"""Rerun the papers' experiments, and print their figures beside ours with standard errors.

Some real series do not ship with the package; --reference names a folder that holds the
files listed in reference_series.py. --quick skips identification, the slowest part.
"""

import argparse
import warnings
from contextlib import nullcontext
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSmoother,
    PairwiseJMLS,
    PMCExactFilter,
    RBPSAEMIdentifier,
    VaryingJMLS,
    datasets,
)

from . import as_published, identification, reference_series
from .tools import table, with_error

CDMA_NOISE = (0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
CDMA = {
    "Data augmentation": (3.13, 5.88, 8.84, 11.89, 14.54, 17.29),
    "Annealed joint MAP": (3.51, 6.82, 10.23, 13.02, 16.12, 18.04),
    "Metropolis MAP": (3.25, 6.48, 10.61, 14.90, 17.88, 21.12),
}
# Doucet, Logothetis and Krishnamurthy's Algorithms 2 and 3, as a target and a method.
ANNEALERS = {"Annealed joint MAP": ("joint", "anneal"), "Metropolis MAP": ("modes", "metropolis")}


def runs(name, count, *size, **keywords):
    make = getattr(datasets, f"make_{name}")
    return [make(*size, random_state=seed, **keywords) for seed in range(count)]


def infer(estimator, X, seed=0):
    return estimator.set_params(random_state=seed).fit(X).infer(X)


def told_the_modes(data):
    """Smooth with a chain that is forced along the true path."""
    K, model = (
        data.model.n_modes,
        data.model.replace(startprob=np.eye(data.model.n_modes)[data.modes[0]]),
    )
    forced = VaryingJMLS(model, transmat=lambda u: np.repeat(np.eye(K)[u.astype(int)], K, axis=1))
    return infer(JMLSSmoother(forced, method="kim", input_columns=[-1]), np.c_[data.X, data.modes])


def one_chain(data, seed=0, *, method, n_iter, at_random):
    """Run a sampler as the papers did, after 20 iterations of burn-in."""
    smoother = JMLSSmoother(data.model, method=method, n_iter=n_iter, burn_in=20, n_chains=1)
    with as_published.random_starts() if at_random else nullcontext():
        return infer(smoother, data.X, seed)


def annealers(name, rate, n_iter):
    """Return the paper's annealer and ours, as functions from data and a seed to a path."""
    target, method = ANNEALERS[name]

    def paper(data, seed):
        return as_published.anneal(data, target, method, rate ** np.arange(n_iter), seed)

    def ours(data, seed, polish):
        estimator = JMLSMapEstimator(data.model, target=target, method=method, polish=polish)
        estimator.set_params(schedule=lambda i: rate**i, n_iter=n_iter)
        return infer(estimator, data.X, seed).modes

    return {
        "as in the paper": paper,
        "ours, `polish=False`": partial(ours, polish=False),
        "ours": partial(ours, polish=True),
    }


def maneuver():
    series = runs("maneuver", 20)
    for name, published, run in [
        ("IMM filter", "", lambda d: infer(JMLSFilter(d.model, method="imm"), d.X)),
        (
            "Kim's smoother",
            "24.3 and 25.7 (other merging smoothers)",
            lambda d: infer(JMLSSmoother(d.model, method="kim"), d.X),
        ),
        *(
            (
                f"`{method}`, 100 iterations from {'a random' if at_random else 'our'} start",
                published if at_random else "",
                partial(one_chain, method=method, n_iter=100, at_random=at_random),
            )
            for method, published in [("gibbs", "20.38"), ("data_augmentation", "20.46")]
            for at_random in (True, False)
        ),
        ("default smoother", "", lambda d: infer(JMLSSmoother(d.model), d.X)),
        ("smoother told the modes", "", told_the_modes),
    ]:
        errors = [
            np.sqrt(((run(d).state_mean - d.states)[:, [0, 2]] ** 2).sum(axis=1).mean())
            for d in series
        ]
        yield f"`maneuver`: RMS position error, {name}", published, with_error(errors, 1)


def agreement():
    for name in ("ring", "oscillators", "spikes"):
        gaps, right = [], []
        for data in runs(name, 10, 600):
            a, b = (infer(JMLSSmoother(data.model), data.X, seed) for seed in (0, 1))
            gaps.append(abs(a.mode_proba - b.mode_proba).max())
            right.append(100 * (a.modes == data.modes).mean())
        yield (
            f"`{name}`: % of modes right; largest gap between two seeds",
            "",
            f"{with_error(right, 1)}; {max(gaps):.2f}",
        )


def neutron():
    series = runs("neutron", 50)
    yield "`neutron`: true impulses", "", with_error([(d.modes == 1).sum() for d in series], 1)
    joint, marginal = (annealers(name, 0.98, 150) for name in ANNEALERS)
    for way in joint:
        counts = [
            with_error([(decode(d, seed) == 1).sum() for seed, d in enumerate(series)], 1)
            for decode in (joint[way], marginal[way])
        ]
        yield (
            f"`neutron`: impulses in the joint MAP; in the Metropolis MAP, {way}",
            "too few; satisfactory" if way == "as in the paper" else "",
            "; ".join(counts),
        )


def cdma():
    """Yield the percentage of bit errors at each noise level."""

    def sampled(data, seed, at_random):
        method = "data_augmentation"
        return one_chain(data, seed, method=method, n_iter=50, at_random=at_random).modes

    def errors(decode, series):
        return with_error([100 * (decode(d, s) != d.modes).mean() for s, d in enumerate(series)])

    samplers = {
        "as in the paper": partial(sampled, at_random=True),
        "ours": partial(sampled, at_random=False),
    }
    levels = [runs("cdma", 100, noise_std=level) for level in CDMA_NOISE]
    for name, published in CDMA.items():
        yield f"{name}, published", *(f"{figure:.2f}" for figure in published)
        for way, decode in (annealers(name, 0.8, 50) if name in ANNEALERS else samplers).items():
            yield f"{name}, {way}", *(errors(decode, series) for series in levels)


def state_means(estimator, X, seed):
    return infer(estimator, X, seed).state_mean


def distances(truth, estimate, digits):
    """The mean squared distance to the filter that is told the modes, over 200 series."""
    values = []
    for seed in range(200):
        sample = truth.sample(100, random_state=seed)
        oracle = truth.filter(sample.observations, sample.modes).state_mean
        values.append(((estimate(sample.observations, seed) - oracle) ** 2).sum(axis=1).mean())
    return with_error(values, digits)


def pairwise():
    scalar, turns = datasets.make_scalar_jumps().model, datasets.make_turns().model
    general = PairwiseJMLS(turns, 0.7 * turns.A, 0.9 * turns.A)
    for name, truth, coupling, published, digits in [
        ("`scalar_jumps`", PairwiseJMLS(scalar, 0, 0), "optimal", ("best", "worst", "second"), 4),
        ("`turns`", PairwiseJMLS(turns, 0, 0), "optimal", ("0.0058", "0.0074", "0.0059"), 4),
        ("`turns`, pairwise data", general, 0.8 * turns.A, ("best", "much worse", "much worse"), 3),
    ]:
        model = truth.model
        filters = {
            "exact filter": partial(state_means, PMCExactFilter(model, coupling=coupling)),
            "IMM": partial(state_means, JMLSFilter(model, method="imm")),
            "100 particles as in the paper": partial(as_published.bootstrap_filter, model),
            "100 of ours": partial(state_means, JMLSFilter(model, method="particle")),
        }
        for (label, estimate), figure in zip(filters.items(), (*published, ""), strict=True):
            yield (
                f"{name}: squared distance to the oracle, {label}",
                figure,
                distances(truth, estimate, digits),
            )
    for Q, published in [(1, ""), (4, "under 10"), (10, "about 3")]:
        errors = np.array(
            [
                [
                    np.mean((infer(kind(d.model), d.X).state_mean - d.states) ** 2)
                    for kind in (PMCExactFilter, JMLSFilter)
                ]
                for d in runs("no_jumps", 200, Q=Q)
            ]
        )
        excess = 100 * (errors[:, 0] - errors[:, 1]) / errors[:, 1].mean()
        yield f"`no_jumps`, Q = {Q}: % excess squared error", published, with_error(excess, 1)


def bundled():
    gnp, nile, rates = datasets.load_us_gnp(), datasets.load_nile().X, datasets.load_fed_funds().X
    result = infer(JMLSSmoother(gnp.model), gnp.X)
    yield (
        "`us_gnp`: quarters that agree with NBER, of 131",
        "120",
        ((result.modes == 0) == gnp.recession)[4:].sum(),
    )
    yield "`us_gnp`: log-likelihood by GPB2", "-187.09808 exactly", f"{result.log_likelihood:.5f}"
    fixed = ["A", "C", "state_offset", "obs_offset"]
    model = (
        RBPSAEMIdentifier(init=JMLS(A=1, C=1, Q=1, R=1), fixed=fixed, random_state=0)
        .fit(nile)
        .model_
    )
    yield "`nile`: R; Q", "15099; 1469.1", f"{model.R.item():.0f}; {model.Q.item():.1f}"
    lagged = np.column_stack([rates[:, 0], np.roll(rates[:, 0], 1), rates[:, 1:]])
    for n_modes, q, first, published in [
        (2, 0, 0, "-508.636"),
        (2, 1, 1, "-264.711"),
        (2, 3, 4, "-229.256"),
        (3, 3, 4, "-189.89 (Stata); -180.81 best known"),
    ]:
        identifier = RBPSAEMIdentifier(
            n_modes, 0, tied=["R"], input_columns=list(range(1, q + 1)), random_state=0
        )
        found = identifier.fit(lagged[first:, : q + 1]).summary().log_likelihood
        yield (
            f"`fed_funds`, {n_modes} modes, {q} inputs: maximum log-likelihood",
            published,
            f"{found:.3f}",
        )


def identified():
    ways = {"as in the paper": as_published.particle_saem, "ours": nullcontext}
    for name, way in product(identification.SCENARIOS, ways):
        with ways[way]():
            errors = identification.papers_start(name, 1000, iterations=[300])
        logs = [with_error(np.log10(column[np.isfinite(column)]), 1) for column in errors.T]
        yield (
            f"`{name}`: log10 H2 error at the paper's start; after 300 iterations, {way}",
            "falls (a figure)" if way == "as in the paper" else "",
            "; ".join(logs),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    groups = [each() for each in (maneuver, agreement, neutron, pairwise, bundled)]
    groups += [
        each(arguments.reference) for each in reference_series.EXPERIMENTS if arguments.reference
    ]
    groups += [] if arguments.quick else [identified()]
    table(["Experiment", "Published", "skjmls"], (row for group in groups for row in group))
    table(["Noise deviation", *map(str, CDMA_NOISE)], cdma())


if __name__ == "__main__":
    main()
