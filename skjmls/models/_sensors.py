"""The ready-made nonlinear functions, as models hold and pickle them."""

import math
from dataclasses import dataclass

import numpy as np

from skjmls._core.linearize.functions import (
    BEARINGS,
    EAST_RADIUS,
    GEODETIC,
    LATITUDE,
    LONGITUDE,
    NORTH_RADIUS,
    RANGE_BEARING,
    TURN,
    Formula,
)
from skjmls._core.types import Floats
from skjmls._model.functions import ReadyMade
from skjmls._model.stationary import DIFFUSE

# The diffuse prior of a position is this much wider again than that of a speed, in variance. A
# target can be far from the centre of the prior, beside the accuracy with which it is seen.
_WIDER = 1e3
# The equatorial radius in metres, and the squared eccentricity, of WGS 84.
_RADIUS, _ECCENTRICITY = 6_378_137.0, 6.694_379_990_14e-3


@dataclass(frozen=True)
class _Sensor(ReadyMade):
    position: tuple[int, int]  # the states that hold it
    linear_variance: float  # the sensor noise to which the motion's default prior was scaled

    def _widened(
        self, mean: Floats, cov: Floats, centre: Floats, variance: float
    ) -> tuple[Floats, Floats]:
        """Scale the prior to a sensor that places a target with about this variance."""
        at, mean = list(self.position), mean.copy()
        cov = cov * max(variance / self.linear_variance, 1.0)
        mean[:, at] = centre
        cov[:, at, at] = np.maximum(cov[:, at, at], _WIDER * DIFFUSE * variance)
        return mean, cov


@dataclass(frozen=True)
class Directions(_Sensor):
    """Bearings from some places, each after its range if ``has_range``."""

    has_range: bool
    n_places: int
    places: tuple[float, ...] | None  # x and y of each in turn
    first_column: int  # of the inputs that hold those otherwise

    @property
    def formula(self) -> Formula:
        """What the kernels need."""
        column = self.first_column if self.places is None else -1
        kind = RANGE_BEARING if self.has_range else BEARINGS
        return Formula(kind, *self.position, column, np.array(self.places or (), float))

    @property
    def periods(self) -> Floats:
        """Every bearing wraps."""
        return np.tile([0.0] * self.has_range + [2 * math.pi], self.n_places)

    @property
    def columns(self) -> dict[int, str]:
        """The places, unless they are fixed."""
        names = [f"{axis} of sensor {i}" for i in range(self.n_places) for axis in "xy"]
        return {} if self.places else dict(enumerate(names, self.first_column))

    def _places(self, u: Floats) -> Floats:
        return np.reshape(self.places or u[list(self.columns)], (-1, 2))

    def diffuse_prior(self, mean: Floats, cov: Floats, R: Floats) -> tuple[Floats, Floats]:
        """Centre it on the sensors. Bearings place a target to a share of their baseline."""
        places = np.reshape(self.places or (0.0, 0.0), (-1, 2))
        variance = R[:, 0, 0].max() * (1.0 if self.has_range else places.var(axis=0).sum())
        return self._widened(mean, cov, places.mean(axis=0), variance or self.linear_variance)

    def locate(self, y: Floats, u: Floats) -> Floats | None:
        """Take a whole return of a radar, or else the point nearest to two or more bearings."""
        cells, places = y.reshape(self.n_places, -1), self._places(u)
        along = np.column_stack([np.cos(cells[:, -1]), np.sin(cells[:, -1])])
        if self.has_range and len(whole := np.flatnonzero(~np.isnan(cells).any(axis=1))):
            nearest = whole[cells[whole, 0].argmin()]
            return np.asarray(places[nearest] + cells[nearest, 0] * along[nearest])
        seen = ~np.isnan(cells[:, -1])
        across = along[seen, ::-1] * [1, -1]
        point, _, rank, _ = np.linalg.lstsq(across, (across * places[seen]).sum(axis=1), rcond=None)
        return point if rank == 2 else None

    def require_a_start(self) -> None:
        """One bearing leaves the distance open."""
        if self.n_places == 1 and not self.has_range:
            raise ValueError(
                "A single bearing cannot start a track. Say roughly where the target begins, with "
                "model.replace(init_mean=..., init_cov=...)."
            )


@dataclass(frozen=True)
class Globe(_Sensor):
    """Latitude and longitude in degrees, of a point so many metres east and north of an origin."""

    origin: tuple[float, float]

    @property
    def formula(self) -> Formula:
        """What the kernels need."""
        numbers = np.empty(4)
        numbers[[LATITUDE, LONGITUDE]] = np.radians(self.origin)
        flattened = 1 - _ECCENTRICITY * math.sin(numbers[LATITUDE]) ** 2
        numbers[EAST_RADIUS] = _RADIUS / math.sqrt(flattened)
        numbers[NORTH_RADIUS] = numbers[EAST_RADIUS] * (1 - _ECCENTRICITY) / flattened
        return Formula(GEODETIC, *self.position, -1, numbers)

    @property
    def periods(self) -> Floats:
        """The longitude wraps."""
        return np.array([0.0, 360.0])

    def diffuse_prior(self, mean: Floats, cov: Floats, R: Floats) -> tuple[Floats, Floats]:
        """Centre it on the origin."""
        return self._widened(mean, cov, np.zeros(2), self.linear_variance)

    def locate(self, y: Floats, u: Floats) -> Floats | None:
        """Undo the projection."""
        if np.isnan(y).any():
            return None
        origin, (latitude, longitude) = self.formula.numbers, np.radians(y)
        rise = (latitude - origin[LATITUDE]) * origin[NORTH_RADIUS] / origin[EAST_RADIUS]
        latitude, turn = origin[LATITUDE] + rise, longitude - origin[LONGITUDE]
        sin, cos = math.sin(origin[LATITUDE]), math.cos(origin[LATITUDE])
        outward, polar = math.cos(latitude) * math.cos(turn), math.sin(latitude)
        flat = np.array([math.cos(latitude) * math.sin(turn), polar * cos - outward * sin])
        angle = math.atan2(math.hypot(*flat), outward * cos + polar * sin)
        return np.asarray(flat * origin[EAST_RADIUS] / np.sinc(angle / math.pi))


@dataclass(frozen=True)
class Turn(ReadyMade):
    """One step of (px, vx, py, vy, rate) along a circle."""

    step: float | None  # unless it is the first input
    rate_variance: float  # that of a typical turn

    @property
    def formula(self) -> Formula:
        """What the kernels need."""
        return Formula(TURN, 0, 0, 0 if self.step is None else -1, np.array([self.step or 0.0]))

    @property
    def periods(self) -> Floats:
        """No state wraps."""
        return np.zeros(5)

    @property
    def columns(self) -> dict[int, str]:
        """The time step, unless it is fixed."""
        return {0: "the time since the previous row"} if self.step is None else {}

    def diffuse_prior(self, mean: Floats, cov: Floats, R: Floats) -> tuple[Floats, Floats]:
        """A diffuse rate would spin the target, so it starts as in a typical turn."""
        cov = cov.copy()
        cov[:, -1, -1] = self.rate_variance
        return mean, cov
