"""Whole calls, side by side with the first release; each version runs in its own process.

It needs a git clone. The rows for `flight` need --reference, a folder that holds the files listed
in reference_series.py. "fits" takes tens of minutes; --quick only shows that the rows run.
"""

import argparse
import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from skjmls import JMLS, datasets, models

from . import reference_series
from . import release_jobs as jobs
from .tools import hardware, table

RELEASE = "462eb71"
ROOT = Path(__file__).resolve().parents[1]
ARRAYS = (
    *("transmat", "startprob", "A", "B", "Q", "C", "D", "R"),
    *("state_offset", "obs_offset", "init_mean", "init_cov", "input_delay"),
)
SHORT = ("maneuver", "ring", "oscillators", "spikes", "neutron", "cdma", "scalar_jumps", "turns")
RANDOM, WIDE = ("random_scalar", "random_planar"), ("wide", "large")
TIED = {"tied": ["C", "obs_offset", "R"], "noise": "diagonal"}
# name: rows to learn from, systems, the shortfall per row that counts as success, structure
FITS = {
    "random_planar": (8000, 6, 0.05, {}),
    "wide": (3000, 3, 0.05, TIED),
    "large": (5000, 1, 0.1, TIED),
}
README_EXAMPLE = """
from skjmls import plotting
X = datasets.load_us_gnp(as_frame=True).X
regimes = RBPSAEMIdentifier(n_modes=2, n_states=0, random_state=0).fit(X)
print(regimes.summary(), regimes.forecast(X, horizon=4).to_frame())
regimes.model_.save("gnp.json")
plotting.plot_series(X, regimes.infer(X)).figure.savefig("gnp.png")
"""
_INFER = "d = datasets.make_{}(random_state=0); {}(d.model).fit(d.X).infer(d.X)"
FIRST_CALLS = {
    "the README's example": README_EXAMPLE,
    "`JMLSFilter`": _INFER.format("maneuver", "JMLSFilter"),
    "`JMLSSmoother`": _INFER.format("maneuver", "JMLSSmoother"),
    "`JMLSMapEstimator`": _INFER.format("maneuver", "JMLSMapEstimator"),
    "`PMCExactFilter`": _INFER.format("turns", "PMCExactFilter"),
    "`TripletSmoother`": _INFER.format("no_jumps", "TripletSmoother"),
    "`RBPSAEMIdentifier`": "RBPSAEMIdentifier(random_state=0).fit(datasets.load_nile().X)",
}


class Version(NamedTuple):
    """The skjmls in a folder."""

    root: Path

    def _python(self, folder, *arguments, **environment):
        path = os.pathsep.join([str(self.root), str(ROOT)])
        environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"} | environment
        command = [sys.executable, "-W", "ignore", *arguments]
        subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, check=True)

    def run(self, job, *arguments):
        """Return what one of ``release_jobs`` gives."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "job.pickle"
            path.write_bytes(pickle.dumps((job.__name__, arguments)))
            self._python(folder, "-m", jobs.__name__, self.root, path)
            return pickle.loads(path.read_bytes())

    def first_call(self, code):
        """Return the seconds that a new process takes, with nothing compiled."""
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            self._python(folder, "-c", f"from skjmls import *\n{code}", NUMBA_CACHE_DIR=folder)
            return time.perf_counter() - start


class Setting(NamedTuple):
    old: Version
    new: Version
    reference: Path | None
    quick: bool

    def both(self, job, *arguments):
        return self.old.run(job, *arguments), self.new.run(job, *arguments)


def unpack_release(folder):
    command = ["git", "-C", ROOT, "archive", RELEASE, "skjmls"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def as_problem(model, X, states=None):
    """Describe a model and its data, with the inputs last, in a form that both versions read."""
    return {
        "arrays": {name: getattr(model, name) for name in ARRAYS},
        "X": X,
        "input_columns": list(range(model.n_obs, X.shape[1])) or None,
        "states": states,
    }


def simulated(name, *size, seed=0):
    data = getattr(datasets, f"make_{name}")(*size, random_state=seed)
    return as_problem(data.model, data.X, data.states)


def flight(folder, outliers=False):
    data = reference_series.flight(folder)
    own = {"reference": folder, "outliers": outliers, "speed": data.speed}
    return {"X": data.X, "input_columns": data.input_columns, **own}


def state_errors(version, problems, method):
    means = version.run(jobs.state_means, problems, method)
    return np.array([mean - each["states"] for mean, each in zip(means, problems, strict=True)])


def adjoint(setting):
    old, new = setting.old, setting.new
    problems = [simulated("maneuver", seed=seed) for seed in range(20)]
    kim, ours = (
        np.sqrt((errors[..., [0, 2]] ** 2).sum(axis=2).mean(axis=1)).mean()
        for errors in (state_errors(old, problems, "kim"), state_errors(new, problems, "adjoint"))
    )
    yield '`"adjoint"` on `maneuver`: RMS position error', 13.5, f"{kim:.1f} (Kim)", f"{ours:.1f}"
    passes = new.run(jobs.filter_passes, simulated("maneuver", 10_000))
    yield "The same: time in GPB2 filter passes", 4, "", f"{passes:.1f}"
    for name in SHORT if setting.quick else (*SHORT, *RANDOM, *WIDE):
        problems = [simulated(name, seed=seed) for seed in range(4 if name in SHORT else 1)]
        ours, sampled = (
            np.sqrt(np.mean(state_errors(new, problems, method) ** 2))
            for method in ("adjoint", "auto")
        )
        work = f'`"adjoint"` on `{name}`: RMS state error over the default smoother\'s'
        yield work, 1.1, "", f"{ours / sampled:.2f}"


def with_outliers(problem, seed):
    """Move 3% of the rows by about 50 deviations of the sensor noise."""
    rng, X = np.random.default_rng(seed), problem["X"]
    noise = np.sqrt(np.diag(problem["arrays"]["R"][0]))
    jumps = 50 * noise * rng.normal(size=X.shape) * (rng.random((len(X), 1)) < 0.03)
    return problem | {"X": X + jumps}


def with_wrong_model(problem, seed):
    """Claim a hundredth of the noise's variance, and stays of a thousand rows."""
    arrays = problem["arrays"]
    wrong = {"Q": arrays["Q"] / 100, "R": arrays["R"] / 100}
    wrong["transmat"] = models.sticky(len(arrays["transmat"]), 0.999)
    return problem | {"arrays": arrays | wrong}


def adjoint_safety(setting):
    work, methods = '`"adjoint"` {}: largest {} error over the filter\'s', ("adjoint", "gpb2")
    for label, spoil in [("3% outliers", with_outliers), ("a wrong model", with_wrong_model)]:
        problems = [spoil(simulated(name, seed=seed), seed) for name in SHORT for seed in range(4)]
        smoothed, filtered = (setting.new.run(jobs.state_means, problems, m) for m in methods)
        worst = max(
            abs(ours - each["states"]).max() / abs(theirs - each["states"]).max()
            for ours, theirs, each in zip(smoothed, filtered, problems, strict=True)
        )
        yield work.format(f"with {label}, worst of 32 series", "state"), 1.5, "", f"{worst:.2f}"
    for outliers in (False, True) if setting.reference else ():
        problem = flight(setting.reference, outliers)
        smoothed, filtered = (
            np.nanmax(abs(np.hypot(mean[:, 1], mean[:, 3]) - problem["speed"]))
            for method in methods
            for mean in setting.new.run(jobs.state_means, [problem], method)
        )
        where = "on `flight`" + " with outlier modes" * outliers
        yield work.format(where, "speed"), 1.5, "", f"{smoothed / filtered:.2f}"


def smoother_row(setting, name, problem, target, n_seeds):
    """The errors are RMS: of a probability, and of a state in its posterior deviations."""
    old, new = setting.both(jobs.default_smoother, problem, n_seeds)
    cells = [
        "{seconds:.2f} s; {mode_error:.4f}, {state_error:.4f}".format(**each)
        + ("" if each["converged"] else "; warns")
        for each in (old, new)
    ]
    work = f"Default smoother on `{name}`: time; Monte Carlo error of modes, states"
    return work, target, cells[0], f"{cells[1]} ({old['seconds'] / new['seconds']:.1f}×)"


def smoother(setting):
    problems = {name: simulated(name) for name in WIDE}
    if setting.reference:
        problems["flight"] = flight(setting.reference)
    for name, problem in problems.items():
        X = problem["X"][:200] if setting.quick else problem["X"]
        yield smoother_row(setting, name, problem | {"X": X}, "6×", n_seeds=2)


def scenarios(setting):
    for name in SHORT[:1] if setting.quick else (*SHORT, *RANDOM):
        yield smoother_row(setting, name, simulated(name), "1×", n_seeds=3)


def fit_row(setting, work, problems, structure, allowed, target):
    old, new = setting.both(jobs.default_fits, problems, structure)
    cells = [
        f"{np.median(each['seconds']):.1f} s; {(each['shortfalls'] <= allowed).sum()} of "
        f"{len(problems)}; {np.median(each['shortfalls']):.3f}"
        for each in (old, new)
    ]
    speed = old["seconds"].sum() / new["seconds"].sum()
    work += f": median time; within {allowed} a row; median shortfall"
    return work, target, cells[0], f"{cells[1]} ({speed:.1f}× in all)"


def fits(setting):
    for name, (n_rows, n_systems, allowed, structure) in FITS.items():
        if setting.quick:
            n_rows, n_systems, structure = 100, 1, structure | {"n_init": 1, "max_iter": 2}
        problems = [simulated(name, 2 * n_rows, seed=2000 + i) for i in range(n_systems)]
        yield fit_row(setting, f"Default fit on `{name}`", problems, structure, allowed, "5×")


def switching_regression(n_rows, seed):
    rng = np.random.default_rng(seed)
    model = JMLS(
        transmat=models.sticky(3, 0.95),
        D=rng.normal(size=(3, 4, 4)),
        obs_offset=rng.normal(size=(3, 4)),
        R=1,
    )
    u = rng.normal(size=(n_rows, 4))
    return as_problem(model, np.hstack([model.sample(n_rows, u, rng).observations, u]))


def no_state_fit(setting):
    problems = [switching_regression(2000, seed) for seed in range(1 if setting.quick else 20)]
    work = "Fit with no state: 1,000 rows, 4 outputs, 4 inputs, 3 modes"
    yield fit_row(setting, work, problems, {}, 0.1, "10×")


def no_state_proba(setting):
    model = JMLS(transmat=models.sticky(3, 0.9), obs_offset=np.eye(3, 2), R=1)
    problem = as_problem(model, model.sample(10_000, random_state=0).observations)
    speeds = setting.both(jobs.times_hmmlearn, problem)
    yield "No state: `predict_proba` against hmmlearn", "2×", *(f"{s:.1f}×" for s in speeds)


def gibbs(setting):
    shares = setting.both(jobs.gibbs_share, simulated("maneuver", 10_000))
    yield "Gibbs iteration on `maneuver`, in statsmodels passes", 0.1, *(f"{s:.3f}" for s in shares)


def first_call(setting):
    for name, code in list(FIRST_CALLS.items())[: 1 if setting.quick else None]:
        times = [version.first_call(code) for version in (setting.old, setting.new)]
        target = "15 s" if code is README_EXAMPLE else "half"
        yield f"First call after install: {name}", target, *(f"{each:.0f} s" for each in times)


def memory(setting):
    if Path("/proc/self/status").exists():
        n_rows = 2000 if setting.quick else 10**6
        problem, peaks = simulated("maneuver", n_rows) | {"states": None}, []
        for version, n_iter in ((setting.old, 8), (setting.new, None)):
            version.run(jobs.compile_smoother, problem)  # apart, as the compiler needs memory too
            peaks.append(version.run(jobs.peak_gigabytes, problem, n_iter))
        work = f"Peak memory of the default smoother on {n_rows:,} rows of `maneuver`"
        yield work, "1.5 GB", *(f"{peak:.2f} GB" for peak in peaks)


GROUPS = {
    each.__name__: each
    for each in (
        *(adjoint, adjoint_safety, smoother, scenarios, fits),
        *(no_state_fit, no_state_proba, gibbs, first_call, memory),
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--reference", type=lambda text: Path(text).resolve())
    parser.add_argument("--quick", action="store_true", help="small sizes, as a check")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.rows if name not in GROUPS]:
        parser.error(f"no rows named {', '.join(unknown)}; choose from {', '.join(GROUPS)}")
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        unpack_release(folder)
        versions = Version(Path(folder)), Version(ROOT)
        setting = Setting(*versions, arguments.reference, arguments.quick)
        table(
            ["Work", "Target", RELEASE, "Now"],
            (row for name in arguments.rows or GROUPS for row in GROUPS[name](setting)),
        )


if __name__ == "__main__":
    main()
