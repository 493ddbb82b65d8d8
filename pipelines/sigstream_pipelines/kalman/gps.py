"""Latitude and longitude to and from points in space.

The `gps` model tracks the point's three Earth-centred coordinates, in metres, each with a constant
velocity. That is a linear model with no seam at the date line and no trouble at the poles. Its
noise is the same in every direction, so all three axes have the same standard deviations.
"""

import math

import numpy as np

from sigstream_hardware.jit.kernels import inner
from sigstream_pipelines.block import Floats
from sigstream_pipelines.errors import BadInput

RADIUS = 6_378_137.0  # WGS 84, at the equator.
ECCENTRICITY2 = 6.69437999014e-3


def to_space(fixes: Floats, points: Floats) -> Floats:
    """Write rows of latitude and longitude into `points`, and return those.

    Half a fix is no fix, and nor is 0, 0, which receivers send until they have one.
    """
    points[:, :2] = fixes
    if (wrong := _to_space(points)) >= 0:
        latitude, longitude = fixes[wrong]
        raise BadInput(
            f"latitude {latitude:g}, longitude {longitude:g} is no place on Earth; "
            "the gps model reads the latitude first, then the longitude, in degrees"
        )
    return points


def from_space(x: Floats, std: Floats) -> tuple[Floats, Floats]:
    """States as latitude and longitude, in degrees, and velocities north and east, in m/s."""
    shape = len(x), 4
    mean, spread = np.empty(shape), np.empty(shape)
    _from_space(x, std, mean, spread)
    return mean, spread


def innovation_in_degrees(points: Floats, innovation: Floats) -> Floats:
    """Each fix less the latitude and longitude that were predicted for it."""
    degrees = np.empty((len(points), 2))
    _innovation_in_degrees(points, innovation, degrees)
    return degrees


@inner
def _to_space(points: Floats) -> int:
    for k in range(len(points)):
        if abs(points[k, 0]) > 90 or abs(points[k, 1]) > 360:
            return k
        latitude, longitude = math.radians(points[k, 0]), math.radians(points[k, 1])
        absent = math.isnan(longitude) or latitude == longitude == 0.0
        sine = math.nan if absent else math.sin(latitude)
        normal = RADIUS / math.sqrt(1 - ECCENTRICITY2 * sine * sine)
        points[k, 0] = normal * math.cos(latitude) * math.cos(longitude)
        points[k, 1] = normal * math.cos(latitude) * math.sin(longitude)
        points[k, 2] = normal * (1 - ECCENTRICITY2) * sine
    return -1


@inner
def _angles(x: float, y: float, z: float) -> tuple[float, float]:
    return math.atan2(z, (1 - ECCENTRICITY2) * math.hypot(x, y)), math.atan2(y, x)


@inner
def _from_space(x: Floats, std: Floats, mean: Floats, spread: Floats) -> None:
    for k in range(len(x)):
        latitude, longitude = _angles(x[k, 0], x[k, 2], x[k, 4])
        sine, cosine = math.sin(latitude), math.cos(latitude)
        outward = x[k, 1] * math.cos(longitude) + x[k, 3] * math.sin(longitude)
        mean[k, 0], mean[k, 1] = math.degrees(latitude), math.degrees(longitude)
        mean[k, 2] = x[k, 5] * cosine - outward * sine
        mean[k, 3] = x[k, 3] * math.cos(longitude) - x[k, 1] * math.sin(longitude)
        squeeze = 1 - ECCENTRICITY2 * sine * sine
        angle = math.degrees(std[k, 0] * math.sqrt(squeeze) / RADIUS)
        spread[k, 0], spread[k, 1] = angle * squeeze / (1 - ECCENTRICITY2), angle / cosine
        spread[k, 2] = spread[k, 3] = std[k, 1]


@inner
def _innovation_in_degrees(points: Floats, innovation: Floats, degrees: Floats) -> None:
    for k in range(len(points)):
        x, y, z = points[k, 0], points[k, 1], points[k, 2]
        seen = _angles(x, y, z)
        expected = _angles(x - innovation[k, 0], y - innovation[k, 1], z - innovation[k, 2])
        turn = math.degrees(seen[1] - expected[1])
        degrees[k, 0] = math.degrees(seen[0] - expected[0])
        degrees[k, 1] = turn - 360 * np.rint(turn / 360)
