"""The gradient by named parameters, against differences of the likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS, JMLSFilter, ParametricJMLS, VaryingJMLS, models
from skjmls._core.filters.runner import log_likelihoods
from skjmls._core.table.arrays import ARRAYS
from skjmls._core.table.piecewise import filter_tables
from skjmls._core.table.series import Series
from skjmls._learning.named.fit import Request, set_up
from skjmls._learning.objectives.adjoint import linearized
from skjmls._learning.objectives.adjoint.density import derivative
from skjmls._learning.objectives.adjoint.likelihood import Likelihood
from tests.textbook import random_cov, random_model

N_ROWS, AGE = 24, np.r_[0:15, 0:1, 0:8]


def along_every_array(model, wrap=lambda model, values: model, names=None):
    """Return a family that moves each array along a random direction, and keeps its rank."""
    rng = np.random.default_rng(0)
    names = names or [k for k in ARRAYS if k not in model._defaults and getattr(model, k).any()]
    directions = {name: rng.normal(size=getattr(model, name).shape) for name in names}

    def moved(name, amount):
        array, direction = getattr(model, name), amount * directions[name]
        if ARRAYS[name].kind == "covariance":
            turn = np.eye(array.shape[-1]) + direction
            return turn @ array @ turn.swapaxes(1, 2)
        if ARRAYS[name].kind == "probabilities":
            return array * np.exp(direction) / (array * np.exp(direction)).sum(-1, keepdims=True)
        return array + direction

    def build(df=None, **values):
        return wrap(model.replace(df=df, **{k: moved(k, values[k]) for k in names}), values)

    return ParametricJMLS(build, dict.fromkeys(names, 0.0) | ({"df": model.df} if model.df else {}))


def varying(model, values):
    return VaryingJMLS(
        model,
        A=lambda u: model.A * np.cos(u[:, :1, None, None] + values["A"]),
        R=lambda u: model.R * np.exp(u[:, 1:, None, None]),
        transmat=lambda u: np.where(u[:, :1, None] > 0, model.transmat, model.transmat[::-1]),
    )


def gradient(likelihood, point):
    here = likelihood.run(point, keep=True)
    linear = linearized.Linearized(here.system, likelihood.data, here.tables, here.reports)
    return [derivative(likelihood, here, linear, i, 1e-7)[0] for i in range(len(point))]


def slopes(family, gaps):
    """Return the adjoint's gradient, and the one from differences."""
    rng, start = np.random.default_rng(1), family.start_model
    y, u = rng.normal(size=(N_ROWS, start.n_obs)), rng.normal(size=(N_ROWS, start.n_inputs or 0))
    y[rng.random(y.shape) < gaps], u = np.nan, u.round()
    series = Series.of(y, u, AGE, start.input_delay).with_lags(start.n_lags)
    X = np.column_stack([np.cumsum(AGE == 0), u, y])
    columns = {"sequence_column": 0, "input_columns": list(range(1, 1 + u.shape[1]))}

    def score(name, step):
        model = family.build(**{**family.start, name: family.start[name] + step})
        if start.n_lags:  # the fit's likelihood is conditional, and no estimator gives that
            system = model._system(u)._replace(**likelihood._presample)
            return log_likelihoods(filter_tables(system, series, conditional=True)).sum()
        return JMLSFilter(model, **columns).fit(X).score_samples(X).sum()

    with np.errstate(all="ignore"):
        likelihood, point = set_up(Request(family, None, False, 1, 1, 0, 0), series, None)
        found = gradient(likelihood, point)
    return found, [(score(name, 1e-5) - score(name, -1e-5)) / 2e-5 for name in family.start]


def check_slopes(family, gaps, passes):
    """Where a step integrates Student's scale out, each parameter takes a pass of its own."""
    model = family.start_model
    assert_allclose(*slopes(family, gaps), rtol=1e-4, atol=1e-4)
    assert len(passes) == 1 or (model.df and (model.n_states or (model.n_lags and gaps)))


@pytest.fixture
def passes(monkeypatch):
    """Count the filter's passes."""
    made, run = [], Likelihood.run
    monkeypatch.setattr(Likelihood, "run", lambda *a, **k: made.append(1) or run(*a, **k))
    return made


RNG = np.random.default_rng(2)
SINGULAR = {"Q": random_cov(RNG, 2, 3, rank=1), "R": random_cov(RNG, 2, 2, rank=1)}
DRIVERS = {"switch_input": RNG.normal(size=(2, 2, 1)), "switch_obs": RNG.normal(size=(2, 2, 2))}
CASES = {
    "inputs": (random_model(0, K=3, q=2, input_delay=1), 0.2),
    "singular": (random_model(1, n=3, **SINGULAR), 0.2),
    "more outputs than states": (random_model(2, n=1, m=5), 0.2),
    "no state": (random_model(3, n=0, q=1, p=2), 0.0),
    "lags in the state": (random_model(4, n=1, p=2), 0.2),
    "tails": (random_model(5, df=3.0), 0.2),
    "tails with no state": (random_model(6, n=0, p=1, df=3.0), 0.0),
    "tails, lags and gaps": (random_model(7, n=0, p=1, df=3.0), 0.2),
    "drivers": (random_model(9, q=1, **DRIVERS), 0.2),
    "drivers and tails": (random_model(9, n=1, q=1, df=3.0, **DRIVERS), 0.2),
    "a forbidden move": (random_model(8, transmat=[[0.8, 0.2], [0, 1]]), 0.0),
}


@pytest.mark.parametrize("name", CASES)
def test_one_pass_gives_the_slope_by_every_array(name, passes):
    model, gaps = CASES[name]
    check_slopes(along_every_array(model), gaps, passes)


@pytest.mark.parametrize("changes", [{}, {"p": 1, "df": 4.0}])
def test_matrices_that_vary_by_row(changes, passes):
    family = along_every_array(
        random_model(9, q=2, **changes), varying, ["A", "R", "transmat", "B"]
    )
    check_slopes(family, 0.1, passes)


def test_default_initial_moments_move_with_the_parameters():
    def build(stay, ar, mean):
        return models.switching_autoregression(models.sticky(2, stay), [ar, 0.1], mean=[mean, 1])

    family = ParametricJMLS(build, {"stay": 0.8, "ar": 0.5, "mean": -1})
    assert_allclose(*slopes(family, 0.1), rtol=1e-4)


def test_an_array_that_the_terms_do_not_cover_is_differenced(monkeypatch, passes):
    monkeypatch.setattr(linearized, "_UNCOVERED", {"Q"})
    family = along_every_array(random_model(0), names=["A", "Q"])
    assert_allclose(*slopes(family, 0.0), rtol=1e-4)
    assert len(passes) == 2


def test_drivers_that_start_at_zero_have_a_slope():
    def build(lead):
        return random_model(0, q=1, switch_input=[[[lead], [0]], [[0], [0]]])

    assert_allclose(*slopes(ParametricJMLS(build, {"lead": 0}), 0.0), rtol=1e-4)


def test_a_probability_that_leaves_zero_has_a_slope():
    def build(back):
        return JMLS(transmat=[[0.8, 0.2], [back, 1 - back]], startprob=[1, 0], R=[1, 2])

    y = np.random.default_rng(0).normal(size=(10, 1))
    request = Request(ParametricJMLS(build, {"back": 0.0}), None, False, 1, 1, 0, 0)
    with np.errstate(all="ignore"):
        likelihood, point = set_up(request, Series.of(y, y[:, :0]), None)
        found = gradient(likelihood, point)
    at_zero, beside = (JMLSFilter(build(back)).fit(y).score_samples(y).sum() for back in (0, 1e-6))
    assert_allclose(found, (beside - at_zero) / 1e-6, rtol=1e-3)
