"""The segmenter's parts, against enumeration and plain linear algebra."""

from itertools import combinations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skjmls._changes import paths, windows
from skjmls._changes.more_or_fewer import gains, merges
from skjmls._changes.neighbours import Neighbours
from skjmls._changes.partitions import cheapest_partitions, cost_table
from skjmls._changes.recording import Recording
from skjmls._changes.windows import WindowCost, Windows


def cost_of(n_rows, n_lags, n_inputs=0, seed=0):
    values = np.random.default_rng(seed).normal(size=(n_rows, n_inputs + 2)).cumsum(axis=0) % 3
    return WindowCost(Windows(Recording(values, n_inputs, np.arange(n_rows)), n_lags))


@pytest.mark.parametrize(("n_lags", "n_inputs"), [(0, 0), (1, 0), (3, 1)])
def test_a_gain_is_that_of_weighted_autoregressions(n_lags, n_inputs, monkeypatch):
    monkeypatch.setattr(windows, "_PRIOR", 0.0)
    monkeypatch.setattr(windows, "_FLOOR", 0.0)
    cost = cost_of(300, n_lags, n_inputs)
    u, y = np.hsplit(cost.windows.recording.values, [n_inputs])

    def by_least_squares(start, stop):
        firsts = np.arange(max(start - n_lags // 2, 0), min(stop - n_lags // 2, 300 - n_lags))
        weights, total = cost.row_weights[firsts + n_lags // 2], 0.0
        for order in range(n_lags > 0, n_lags + 1):
            given = [u[firsts + i] for i in range(n_lags + 1)] + [
                y[firsts + i] for i in range(order)
            ]
            root = np.sqrt(weights)[:, None]
            design, target = (
                root * np.column_stack([np.ones(len(firsts)), *given]),
                root * y[firsts + order],
            )
            errors = target - design @ np.linalg.lstsq(design, target)[0]
            total += weights.sum() / 2 * np.linalg.slogdet(errors.T @ errors / weights.sum())[1]
        return total / max(n_lags, 1)

    expected = by_least_squares(0, 300) - by_least_squares(0, 110) - by_least_squares(110, 300)
    assert_allclose(gains(cost, np.array([0, 110])), [np.nan, expected], rtol=1e-5)


def test_the_rows_costs_add_up_to_their_groups():
    cost = cost_of(200, 2, 1)
    sums = cost.stretches(np.array([0, 90, 200]))
    laws = cost.laws(cost.moments(sums))
    by_row = laws.of_rows(cost.windows, slice(0, 200))
    assert_allclose(np.add.reduceat(by_row, [0, 90]), laws.of_groups(sums), rtol=1e-6)


@pytest.mark.parametrize("min_rows", [1, 25])
def test_the_partitions_are_the_cheapest(min_rows):
    cost, blocks = cost_of(100, 1), np.arange(0, 101, 10)
    found = cheapest_partitions(cost_table(cost, blocks), blocks, 4, min_rows)
    assert len(found.edges) == (5 if min_rows == 1 else 3)
    for n_changes, edges in enumerate(found.edges):
        options = [np.array([0, *cuts, 100]) for cuts in combinations(blocks[1:-1], n_changes)]
        options = [each for each in options if np.diff(each).min() >= min_rows]
        best = min(options, key=lambda each: cost(cost.stretches(each)).sum())
        assert_array_equal(blocks[edges], best)


def test_each_merge_removes_the_weakest_change():
    cost, firsts = cost_of(400, 1), np.arange(0, 400, 50)
    for gain, row in merges(cost, firsts):
        now = gains(cost, firsts)
        assert (gain, row) == (pytest.approx(np.nanmin(now)), firsts[np.nanargmin(now)])
        firsts = firsts[firsts != row]
    assert len(firsts) == 1


def test_the_separation_is_that_of_nearest_neighbours():
    y = np.random.default_rng(0).normal(size=(120, 2)) + (np.arange(120) >= 50)[:, None]
    found = Neighbours(Windows(Recording(y, 0, np.arange(120)), 0), np.arange(0, 121, 10))
    own = y[20:100]
    distances = ((own[:, None] - own) ** 2).sum(axis=2) + 1e9 * np.eye(80)
    is_left = distances.argmin(axis=1) < 30
    expected = (is_left[:30].mean() - is_left[30:].mean()) * np.sqrt(30 * 50 / 80)
    assert found.separation(2, 5, 10) == pytest.approx(expected)


def test_the_cheapest_path():
    costs, age = np.random.default_rng(0).normal(size=(7, 3)), np.array([0, 1, 2, 3, 0, 1, 2])

    def total(path):
        return costs[range(7), path].sum() + 0.8 * np.count_nonzero(np.diff(path)[age[1:] > 0])

    best = min(product(range(3), repeat=7), key=total)
    assert_array_equal(paths.cheapest_path(costs.__getitem__, age, 0.8), best)


def test_a_path_pays_to_switch_between_batches(monkeypatch):
    monkeypatch.setattr(paths, "_BATCH", 2)
    costs = np.array([[0, 9], [0, 9], [0.1, 0], [0.1, 0]])
    assert not paths.cheapest_path(costs.__getitem__, np.arange(4), 1.0).any()


def test_short_stays_join_a_neighbour_in_their_own_sequence():
    path, age = np.array([2, 0, 0, 1, 0, 0, 1, 2, 2, 1, 0]), np.r_[0:6, 0:3, 0:2]
    assert_array_equal(paths.without_short_stays(path, age, 2), [0, 0, 0, 0, 0, 0, 2, 2, 2, 1, 1])
