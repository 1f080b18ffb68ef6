"""What ``RBPSAEMIdentifier`` does differently when ``init`` is a ``ParametricJMLS``."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from skjmls._inference.filtering.durations import expected_durations, transmat_at_means
from skjmls._learning.named.fit import NamedFit, Request
from skjmls._learning.options import Options
from skjmls._model.parametric import ParametricJMLS, as_keywords
from skjmls._model.varying import Model, base_of

from .reading.data import Data
from .results.advice import unconverged
from .results.summary import Summary

_TOL = 1e-7
# A mode with fewer expected rows than this is unused.
_UNUSED = 0.5
# The identifier's parameters that apply. Any other must keep its default, or a value below.
_APPLY = {
    *("init", "n_modes", "n_states", "n_lags", "input_delay", "df", "family"),
    *("n_init", "max_iter", "tol", "warm_start", "n_jobs", "random_state", "verbose"),
    *("input_columns", "sequence_column", "features", "smoother"),
}
_ALSO_TRUE = {"method": "em", "noise_prior": 0, "transition_prior": 0}


def _refuse_other_parameters(identifier: Any) -> None:
    for name, parameter in inspect.signature(type(identifier)).parameters.items():
        value, allowed = getattr(identifier, name), parameter.default
        if name in _APPLY or value is allowed:
            continue
        if not np.isscalar(value) or value not in (allowed, _ALSO_TRUE.get(name, allowed)):
            raise ValueError(
                f"{name}={value!r} does not apply when init is a ParametricJMLS. Its build alone "
                "says what is learned, shared or fixed, and the fit is plain maximum likelihood "
                f"by quasi-Newton steps. Leave {name} out."
            )


def _resumed_family(family: ParametricJMLS, params: dict[str, Any] | None) -> ParametricJMLS:
    shapes = {name: np.shape(value) for name, value in (params or {}).items()}
    expected = {name: np.shape(value) for name, value in family.start.items()}
    if params is None or shapes != expected:
        raise ValueError(
            f"warm_start cannot go on from a fit whose parameters are {shapes or 'not named'}, "
            f"now that they are {expected}. Set warm_start=False, or clone the estimator."
        )
    return family.replace(**params)


def request_of(identifier: Any, options: Options, params: dict[str, Any] | None) -> Request:
    """Check the identifier's parameters. ``params`` are those of the fit to resume, if any."""
    _refuse_other_parameters(identifier)
    family, n_init = identifier.init, options.n_init or 1
    df = None if identifier.df is None else options.df
    if df is not None and "df" in family.start:
        raise ValueError(
            f"df={identifier.df!r}, but df is also a parameter of build. Leave one of them out."
        )
    if options.resumed is not None:
        family, n_init = _resumed_family(family, params), 1
        df = (options.resumed.df or df) if options.learns_df else df
    tol = _TOL if identifier.tol is None else identifier.tol
    return Request(family, df, options.learns_df, n_init, options.max_iter, tol, options.seed)


def params_of(fit: NamedFit, family: ParametricJMLS) -> dict[str, Any]:
    """Return the keywords of ``build``."""
    return as_keywords({name: fit.values[name] for name in family.start})


def why_unconverged(fit: NamedFit, max_iter: int) -> str:
    """Say why a fit stopped short."""
    n_iter = len(fit.history)
    if n_iter >= max_iter:
        return unconverged(n_iter, max_iter)
    cause = "It stalled: build may not be smooth there, or the likelihood may have no maximum."
    if blocked := fit.coordinates.labels(fit.identification.blocked):
        cause = (
            f"It stopped where build refuses to move {blocked}"
            ", and may rise along the edge of what build allows. Choose parameters whose limits "
            "are bounds."
        )
    return f"The fit had not converged after {n_iter} iterations. {cause}"


def _notes(fit: NamedFit) -> Iterator[str]:
    found, labels = fit.identification, fit.coordinates.labels
    given = "There is no standard error there, and the others take such a value as given."
    if found.at_bound.any():
        yield f"The fit ended at a bound of {labels(found.at_bound)}. {given}"
    if found.blocked.any():
        yield f"The fit ended where build refuses to move {labels(found.blocked)}. {given}"
    if found.unidentified.any():
        yield (
            f"The data do not identify {labels(found.unidentified)}: other values fit as well. "
            "Fix some of them in build. If the start made modes equal, try another start."
        )
    if unused := np.flatnonzero(fit.occupancy < _UNUSED).tolist():
        yield (
            f"Modes {unused} (expected rows: {fit.occupancy[unused].round(1).tolist()}) are "
            "unused, so the parameters that only they have mean little. Drop them or raise n_init."
        )


def summarize_named(model: Model, fit: NamedFit, data: Data, log_likelihood: float) -> Summary:
    """Gather what a fit found, but for the standard errors, which can wait."""
    found, by_name = fit.identification, fit.coordinates.by_name
    causes = [found.at_bound, found.blocked, found.unidentified]
    return Summary(
        model=base_of(model),
        standard_errors={},
        free=by_name(np.ones(fit.coordinates.size, bool)),
        identified=by_name(~found.unidentified),
        expected_durations=expected_durations(model, data.series),
        occupancy=fit.occupancy / fit.occupancy.sum(),
        log_likelihood=log_likelihood,
        n_samples=len(data.series) - len(data.series.empty),
        n_parameters=fit.coordinates.size - found.n_flat,
        converged=fit.converged,
        obs_names=data.obs_names,
        notes=tuple(_notes(fit)),
        params=as_keywords(fit.values),
        remarks=by_name(np.select(causes, ["at a bound", "at a wall", "not identified"], "")),
        _bounds={
            name: (low, by_name(fit.coordinates.high)[name])
            for name, low in by_name(fit.coordinates.low).items()
        },
        transmat_at_means=transmat_at_means(model, data.series),
    )
