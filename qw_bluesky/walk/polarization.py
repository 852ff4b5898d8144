"""Input polarisations, and the wave plates that make them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.walk.arrays import Complexes

PolarizationLike = str | Sequence[complex] | NDArray[Any]

NAMED = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, -1j), "L": (1, 1j)}


def jones_vector(polarization: PolarizationLike) -> Complexes:
    """The unit (H, V) vector for a name, two amplitudes, or text such as ``"0.6,0.8j"``."""
    try:
        parts: Any = polarization
        if isinstance(polarization, str):
            text = "".join(polarization.split()).strip("[]")
            parts = NAMED.get(text.upper()) or [complex(part) for part in text.split(",")]
        vector = np.array(parts, dtype=np.complex128)
        if vector.shape == (2,) and 0 < (norm := math.hypot(*np.abs(vector))) < math.inf:
            return vector / norm
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"The polarization {polarization!r} is not understood. Give one of {', '.join(NAMED)}, "
        "or a Jones vector of two finite amplitudes that are not both zero."
    )


def polarization_name(polarization: PolarizationLike) -> str:
    """A letter where one fits, otherwise text that `jones_vector` reads back."""
    vector = jones_vector(polarization)
    for name in NAMED:
        h, v = jones_vector(name)
        if abs(h * vector[1] - v * vector[0]) < 1e-14:
            return name
    return ",".join(str(complex(part)).strip("()") for part in vector)


def stokes(vector: Complexes) -> tuple[float, float, float]:
    """The excess of H over V, of D over A, and of L over R."""
    h, v = vector
    cross = 2 * h.conjugate() * v
    return float(abs(h) ** 2 - abs(v) ** 2), float(cross.real), float(cross.imag)


def retarder(angle_deg: Any, retardance_rad: Any) -> Complexes:
    """Jones matrices, on the last two axes, of plates with their fast axis at `angle_deg`."""
    angle = np.radians(angle_deg)
    cos, sin, slow = np.cos(angle), np.sin(angle), np.exp(1j * np.asarray(retardance_rad))
    mixed = (1 - slow) * cos * sin
    matrix = np.array([[cos**2 + slow * sin**2, mixed], [mixed, sin**2 + slow * cos**2]])
    return np.moveaxis(matrix, (0, 1), (-2, -1))


def awp_angles_deg(polarization: PolarizationLike) -> list[float]:
    """QWP, HWP and QWP angles that turn H into `polarization`, in the order light meets them."""
    s1, s2, s3 = stokes(jones_vector(polarization))
    linear = math.hypot(s1, s2)
    azimuth = math.degrees(math.atan2(s2, s1)) / 2 if linear > 1e-12 else 0.0
    ellipticity = math.degrees(math.atan2(s3, linear)) / 2
    return [0.0, (azimuth + ellipticity) / 2, azimuth]
