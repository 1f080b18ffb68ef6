"""``sample_models``, which reads rows as a fit does, and leaves the identifier as it is."""

import warnings
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skjmls._core.compiling.memory_guard import require_memory
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.posterior.arrays import ArrayPosterior
from skjmls._learning.posterior.chains import require_few, sample
from skjmls._learning.posterior.diagnostics import diagnose
from skjmls._learning.posterior.named import NamedPosterior
from skjmls._learning.posterior.posterior import Posterior
from skjmls._learning.setup import set_up
from skjmls._model.checks import as_count
from skjmls._model.parametric import ParametricJMLS
from skjmls._model.varying import base_of

from .named_parameters import request_of
from .results.model_draws import ModelDraws

if TYPE_CHECKING:
    from .identifier import RBPSAEMIdentifier

# The numbers that a draw takes, with its model and its proposals, for each parameter.
_ROOM = 1000


def _posterior(identifier: "RBPSAEMIdentifier", X: Any, modes: Any) -> Posterior:
    model = identifier.model_
    reader = copy(identifier).set_params(random_state=0, method="em")
    options, data, labels, _, _ = reader._prepare(X, modes, base_of(model))
    data, labels = data.to_learn_from(labels)
    series = data.series.with_lags(options.n_lags)
    with np.errstate(all="ignore"):
        if isinstance(identifier.init, ParametricJMLS):
            request = request_of(reader, replace(options, resumed=None), None)
            estimates = identifier._summary.params or {}
            return NamedPosterior(request, series, labels, estimates)
        options = replace(options, df=model.df or np.inf, shrinkage=0.0)
        return ArrayPosterior(options, set_up(options, series, labels, Workers()))


def sample_models(
    identifier: "RBPSAEMIdentifier", X: Any, n_draws: int, n_chains: int, modes: Any
) -> ModelDraws:
    """Run the chains, and warn unless they have converged."""
    identifier._read(X)
    if identifier._knew_modes and modes is None:
        raise ValueError(
            "This fit was given known modes. Pass them to sample_models too, with -1 in any row "
            "whose mode is not known."
        )
    identifier = copy(identifier).set_params(
        **(identifier._fitted_with or {}) | {"n_jobs": identifier.n_jobs}
    )
    if identifier.focus != "prediction":
        raise ValueError("sample_models draws by the likelihood, so it needs focus='prediction'.")
    n_draws, n_chains = as_count("n_draws", n_draws, 1), as_count("n_chains", n_chains, 1)
    require_few(identifier.n_parameters_)
    require_memory(
        n_draws * identifier.n_parameters_ * _ROOM, f"{n_draws:,} models", "Lower n_draws"
    )
    with identifier._workers() as workers:
        models, values, chain = sample(
            _posterior(identifier, X, modes), n_draws, n_chains, identifier._seed, workers
        )
    fit = identifier.model_
    if names := {
        k: v for k in ("mode_names", "obs_names", "input_names") if (v := getattr(fit, k))
    }:
        models = [model.replace(**names) for model in models]
    if not (diagnostics := diagnose(values, chain)).converged:
        warnings.warn(
            f"The chains had not converged: R-hat reaches {diagnostics.max_r_hat:.2f}, and a "
            f"parameter has {diagnostics.min_ess:.0f} effective draws. Raise n_draws. If that does "
            "not help, the rows are too few for so rich a model.",
            ConvergenceWarning,
            stacklevel=3,
        )
    is_named = isinstance(identifier.init, ParametricJMLS)
    return ModelDraws(models, values, values if is_named else None, chain, diagnostics)
