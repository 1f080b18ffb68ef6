"""Rerun the papers' experiments, and print their figures beside ours with standard errors.

Some real series do not ship with the package; --reference names a folder that holds the
files listed in reference_series.py. --quick skips identification, the slowest part.
"""

import argparse
import warnings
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

from . import identification, reference_series
from .tools import table, with_error

CDMA = {
    "data augmentation": (3.13, 5.88, 8.84, 11.89, 14.54, 17.29),
    "annealed joint MAP": (3.51, 6.82, 10.23, 13.02, 16.12, 18.04),
    "Metropolis MAP": (3.25, 6.48, 10.61, 14.90, 17.88, 21.12),
}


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


def maneuver():
    series = runs("maneuver", 20)
    for name, published, run in [
        ("IMM filter", "", lambda d: infer(JMLSFilter(d.model, method="imm"), d.X)),
        (
            "Kim's smoother",
            "24.3 and 25.7 (other merging smoothers)",
            lambda d: infer(JMLSSmoother(d.model, method="kim"), d.X),
        ),
        ("default smoother", "20.37", lambda d: infer(JMLSSmoother(d.model), d.X)),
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
    series, annealing = (
        runs("neutron", 50),
        {"method": "anneal", "schedule": lambda i: 0.98**i, "n_iter": 150},
    )
    counts = [
        with_error(
            [
                (infer(JMLSMapEstimator(d.model, target=target, **annealing), d.X).modes == 1).sum()
                for d in series
            ],
            1,
        )
        for target in ("joint", "modes")
    ]
    yield (
        "`neutron`: impulses in the joint MAP; in the mode-path MAP",
        "fewer in the joint",
        "; ".join(counts),
    )


def cdma():
    annealing = {"schedule": lambda i: 0.8**i, "n_iter": 50}
    makers = [
        lambda m: JMLSSmoother(m, method="data_augmentation", n_iter=50, burn_in=20, n_chains=1),
        lambda m: JMLSMapEstimator(m, target="joint", method="anneal", **annealing),
        lambda m: JMLSMapEstimator(m, method="metropolis", **annealing),
    ]
    for (name, published), make in zip(CDMA.items(), makers, strict=True):
        for level, figure in zip((0.5, 0.6, 0.7, 0.8, 0.9, 1.0), published, strict=True):
            series = enumerate(runs("cdma", 100, noise_std=level))
            errors = [
                100 * (infer(make(d.model), d.X, s).modes != d.modes).mean() for s, d in series
            ]
            yield (
                f"`cdma`, noise {level}: % bit errors, {name}",
                f"{figure:.2f}",
                with_error(errors),
            )


def distances(truth, estimator, digits):
    """The mean squared distance to the filter that is told the modes, over 200 series."""
    values = []
    for seed in range(200):
        sample = truth.sample(100, random_state=seed)
        oracle = truth.filter(sample.observations, sample.modes).state_mean
        found = infer(estimator, sample.observations, seed).state_mean
        values.append(((found - oracle) ** 2).sum(axis=1).mean())
    return with_error(values, digits)


def pairwise():
    scalar, turns = datasets.make_scalar_jumps().model, datasets.make_turns().model
    general = PairwiseJMLS(turns, 0.7 * turns.A, 0.9 * turns.A)
    for name, truth, coupling, published, digits in [
        ("`scalar_jumps`", PairwiseJMLS(scalar, 0, 0), "optimal", ("best", "worst", ""), 4),
        ("`turns`", PairwiseJMLS(turns, 0, 0), "optimal", ("0.0058", "0.0074", "0.0059"), 4),
        ("`turns`, pairwise data", general, 0.8 * turns.A, ("best", "much worse", "much worse"), 3),
    ]:
        estimators = {
            "exact filter": PMCExactFilter(truth.model, coupling=coupling),
            "IMM": JMLSFilter(truth.model, method="imm"),
            "100 particles": JMLSFilter(truth.model, method="particle"),
        }
        for (label, estimator), figure in zip(estimators.items(), published, strict=True):
            yield (
                f"{name}: squared distance to the oracle, {label}",
                figure,
                distances(truth, estimator, digits),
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
    for name in identification.SCENARIOS:
        errors = identification.papers_start(name, 1000, iterations=[300])
        logs = [with_error(np.log10(column[np.isfinite(column)]), 1) for column in errors.T]
        yield (
            f"`{name}`: log10 H2 error at the paper's start; after 300 iterations",
            "falls (a figure)",
            "; ".join(logs),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    groups = [each() for each in (maneuver, agreement, neutron, cdma, pairwise, bundled)]
    groups += [
        each(arguments.reference) for each in reference_series.EXPERIMENTS if arguments.reference
    ]
    groups += [] if arguments.quick else [identified()]
    table(["Experiment", "Published", "skjmls"], (row for group in groups for row in group))


if __name__ == "__main__":
    main()
