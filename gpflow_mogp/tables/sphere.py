"""Places on the globe as inputs."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_floats, check_finite
from .._types import Array, DataWarning
from .._warnings import user_level

_EARTH_RADIUS = 6371.0  # km
_LONGITUDES = ("lon", "long", "lng", "longitude")
_LATITUDES = ("lat", "latitude")


def on_sphere(latitude: ArrayLike, longitude: ArrayLike) -> Array:
    """Return inputs `[n, 3]` in kilometres that are right across the date line and at the poles.

    They are places in space, so distances are chords: 0.1% short of the way along the ground at
    1000 km. Every kernel is valid on them, which is not so for distances along the ground.

    :param latitude: `[n]`, in degrees from -90 to 90.
    :param longitude: `[n]`, in degrees.

    >>> east, west = on_sphere([0, 0], [179.5, -179.5])
    >>> round(float(np.linalg.norm(east - west)))
    111
    """
    north, east = as_floats(latitude, "latitude"), as_floats(longitude, "longitude")
    check_finite(north, "latitude")
    check_finite(east, "longitude")
    if north.size != east.size:
        raise ValueError(f"Got {north.size} latitudes, but {east.size} longitudes. Pair them up.")
    if np.any(np.abs(north) > 90):
        raise ValueError(
            f"latitude must lie between -90 and 90 degrees, but reaches {np.abs(north).max()}. "
            "Latitude comes first, and longitude second."
        )
    north, east = np.radians(north.ravel()), np.radians(east.ravel())
    ring = np.cos(north)
    directions = np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])
    return np.asarray(_EARTH_RADIUS * directions)


def warn_about_seam(names: list[object], x: Array) -> None:
    """Warn if places lie on both sides of where their longitudes jump by 360 degrees."""
    words = [set(str(name).lower().replace("_", " ").split()) for name in names]
    if not any(word.intersection(_LATITUDES) for word in words):
        return
    for name, word, column in zip(names, words, x.T, strict=True):
        values = np.unique(column) if word.intersection(_LONGITUDES) else column[:0]
        span = np.ptp(values) if len(values) else 0.0
        if 180 < span <= 360 and 360 - span < max(np.diff(values).max(), 10):
            warnings.warn(
                f"Column {name!r} straddles the line where longitudes jump by 360 degrees, so "
                "neighbours across it count as far apart. Pass mogp.on_sphere(latitude, "
                "longitude) as X.",
                DataWarning,
                stacklevel=user_level(),
            )
