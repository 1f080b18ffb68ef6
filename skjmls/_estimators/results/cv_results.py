"""A search's trials as a table, with the column names of scikit-learn's searches."""

from typing import Any

import numpy as np
from scipy.stats import rankdata

from skjmls._learning.selecting.candidates import LISTED
from skjmls._learning.selecting.trials import Trial


def _objects(values: list[Any]) -> Any:
    """Keep a list as one cell."""
    return np.fromiter(values, object, len(values))


def _error_of_gap(trial: Trial, chosen: Trial) -> float:
    gaps = trial.scores() - chosen.scores()
    return float(gaps.std() / np.sqrt(len(gaps)))


def _times(step: str, by_trial: list[list[float]]) -> dict[str, Any]:
    """Summarise the seconds of the folds that each trial reached."""
    return {
        f"mean_{step}_time": np.array([np.mean(each or np.nan) for each in by_trial]),
        f"std_{step}_time": np.array([np.std(each or np.nan) for each in by_trial]),
    }


def cv_results(trials: list[Trial], chosen: Trial) -> dict[str, Any]:
    """Return one entry for each trial, in the order of the search."""
    n_folds, params = len(chosen.fits), [trial.candidate.as_params() for trial in trials]
    by_fold = np.full((len(trials), n_folds), np.nan)
    for row, trial in zip(by_fold, trials, strict=True):
        row[: len(trial.fits)] = [fit.scores.mean() for fit in trial.fits]
    means = np.average(by_fold, axis=1, weights=[len(fit.scores) for fit in chosen.fits])
    finished = np.isfinite(means)
    table: dict[str, Any] = {}
    for name in LISTED:
        values = [each[name] for each in params]
        is_numeric = all(isinstance(each, int | float) for each in values)
        table[f"param_{name}"] = np.array(values) if is_numeric else _objects(values)
    if any("switch_on" in each for each in params):
        table["param_switch_on"] = _objects([each.get("switch_on") for each in params])
    status = np.where([t.error is not None for t in trials], "failed", "dropped")
    errors = [_error_of_gap(t, chosen) if len(t.fits) == n_folds else np.nan for t in trials]
    return table | {
        "mean_test_score": means,
        "std_test_score": by_fold.std(axis=1),
        "gap_error": np.array(errors),
        "rank_test_score": rankdata(-np.where(finished, means, -np.inf), "min").astype(np.int32),
        "n_parameters": np.array([t.size[1] if t.fits else np.nan for t in trials]),
        "status": _objects(np.where(finished, "finished", status).tolist()),
        "error": _objects([None if t.error is None else str(t.error) for t in trials]),
        **_times("fit", [[fit.seconds for fit in t.fits] for t in trials]),
        **_times("score", [[fit.score_seconds for fit in t.fits] for t in trials]),
        **{f"split{k}_test_score": scores for k, scores in enumerate(by_fold.T)},
        "params": params,
    }
