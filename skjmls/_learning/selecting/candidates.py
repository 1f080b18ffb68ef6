"""The structures that a search can choose between."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from skjmls._core.table.series import Series
from skjmls._core.types import Ints

Tie = tuple[str, ...]


class Candidate(NamedTuple):
    """The identifier's parameters that are chosen, by their own names."""

    n_modes: int
    n_states: int
    n_lags: int
    df: float | str | None
    tied: Tie
    noise: str
    shrinkage: float
    noise_prior: float
    transition_prior: float
    expected_duration: float | None
    switch_on: tuple[int, ...] = ()  # columns of X, if the search chooses them

    def as_params(self) -> dict[str, Any]:
        """Return keywords for the identifier."""
        params = {name: getattr(self, name) for name in LISTED} | {"tied": list(self.tied) or None}
        return params | ({"switch_on": list(self.switch_on)} if self.switch_on else {})

    def in_words(self) -> str:
        """Name its sizes."""
        return ", ".join(f"{k}={getattr(self, k)}" for k in ("n_modes", "n_states", "n_lags"))


# The user can list the candidates of these.
LISTED = Candidate._fields[:-1]
# Along these the values have an order, and a search steps from one to the next.
ORDERED = ("n_modes", "n_states", "n_lags", "shrinkage", "noise_prior", "transition_prior")
# These mean nothing with one mode.
_BETWEEN_MODES = ("tied", "shrinkage", "noise_prior", "transition_prior", "expected_duration")

# Large values lie further apart, since neighbouring ones would fit alike.
_USUAL: dict[str, tuple[Any, ...]] = {
    "n_modes": (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20),
    "n_states": (0, 1, 2, 3, 4, 6),
    "n_lags": (0, 1, 2, 3, 4, 6, 8, 12),
    "df": (None, "learn"),
    "shrinkage": (0.0, 3.0, 10.0, 30.0, 100.0, 300.0),
    "noise_prior": (0.01, 1.0, 5.0, 25.0, 100.0),
    "transition_prior": (0.01, 0.3),
}
# The fewest observed rows for each mode, state or lagged column of the usual values.
_ROWS_PER = {"n_modes": 12, "n_states": 15, "n_lags": 6}
# The first lags of a sequence are not learned from, so they may take only this share of it.
_LAGGED_SHARE = 0.25


class _Ties(NamedTuple):
    """What the modes share, named by what is left to switch."""

    everything: Tie
    all_but_sensor_noise: Tie
    level: Tie
    noise: Tie
    other: Tie


_WITHOUT_STATE = _Ties((), ("R",), ("D", "ar", "R"), ("D", "ar", "obs_offset"), ("D", "ar"))
_WITH_STATE = _Ties(
    everything=(),
    all_but_sensor_noise=("R",),
    level=("A", "B", "state_offset", "Q", "C", "D", "ar", "R"),
    noise=("A", "B", "state_offset", "C", "D", "ar", "obs_offset"),
    other=("C", "D", "ar", "obs_offset", "R"),
)


def _usual(name: str, series: Series) -> tuple[Any, ...]:
    """Return the usual values that the series has rows enough for."""
    values, n_rows = _USUAL[name], len(series) - len(series.empty)
    if name not in _ROWS_PER:
        return values
    most = n_rows / _ROWS_PER[name]
    if name == "n_lags":
        most = min(most / series.y.shape[1], series.lengths.max() * _LAGGED_SHARE)
    return tuple(each for each in values if each <= max(most, values[0]))


def without_gaussian_settings(family: Ints) -> dict[str, tuple[Any, ...]]:
    """Return the one value of each parameter that means nothing if no output is Gaussian."""
    return {"n_lags": (0,), "df": (None,)} if len(family) and family.all() else {}


@dataclass(frozen=True)
class Space:
    """The values to choose from, by parameter. Without ``tied`` the usual ties are tried."""

    values: Mapping[str, tuple[Any, ...]]
    has_inputs: bool

    @classmethod
    def of(cls, given: Mapping[str, tuple[Any, ...]], series: Series, least_modes: int) -> "Space":
        """Fill in what the user left open."""
        values = {name: _usual(name, series) for name in _USUAL}
        values["n_modes"] = (least_modes, *(k for k in values["n_modes"] if k > least_modes))
        values |= {k: tuple(sorted(set(v))) if k in ORDERED else v for k, v in given.items()}
        return cls(values, bool(series.u.shape[1]))

    def within(self, **narrower: tuple[Any, ...]) -> "Space":
        """Return the space with fewer values of some parameters."""
        return replace(self, values={**self.values, **narrower})

    def nearest(self, name: str, value: float) -> Any:
        """Return the allowed value that is closest."""
        return min(self.values[name], key=lambda each: abs(each - value))

    def first(self, **wanted: Any) -> Candidate:
        """Return the candidate with these values, and the first of every other parameter."""
        values = {"tied": (), **{name: each[0] for name, each in self.values.items()}}
        values["noise_prior"] = self.nearest("noise_prior", 1.0)  # so that no mode collapses
        return self._tidied(Candidate(**values | wanted))

    def _tidied(self, candidate: Candidate) -> Candidate:
        """Make the candidates that are the same model equal."""
        if candidate.n_modes == 1:
            idle: dict[str, Any] = {k: self.values.get(k, [()])[0] for k in _BETWEEN_MODES}
            return Candidate(**candidate._asdict() | idle)
        if "tied" in self.values:
            return candidate
        absent = {"ar"} if not candidate.n_lags else set()
        absent |= set() if self.has_inputs else {"B", "D"}
        return candidate._replace(tied=tuple(k for k in candidate.tied if k not in absent))

    def moved(self, candidate: Candidate, name: str, value: Any) -> Candidate:
        """Return the candidate with one value changed."""
        return self._tidied(candidate._replace(**{name: value}))

    def along(self, candidate: Candidate, name: str) -> list[Candidate]:
        """List the candidates that differ from this one in one parameter."""
        usual_ties = _WITH_STATE if candidate.n_states else _WITHOUT_STATE
        others = (self.moved(candidate, name, each) for each in self.values.get(name, usual_ties))
        return [each for each in dict.fromkeys(others) if each != candidate]

    def outwards(self, candidate: Candidate, name: str) -> Iterator[list[Candidate]]:
        """Yield those above it and those below it, each with the nearest first."""
        line, here = self.along(candidate, name), getattr(candidate, name)
        yield [each for each in line if getattr(each, name) > here]
        yield [each for each in reversed(line) if getattr(each, name) < here]
