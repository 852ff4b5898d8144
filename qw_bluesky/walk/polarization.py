"""Input polarisations, and the wave plates that make them."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.files import between
from qw_bluesky.walk.arrays import Complexes, Floats

PolarizationLike = str | Sequence[complex] | NDArray[Any]

NAMED = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, -1j), "L": (1, 1j)}
_ROUNDED = re.compile(r"\d\.\d{6},-?\d\.\d{6}[-+]\d\.\d{6}j")
#: The retardances of the AWP's plates.
AWP_RAD = np.pi * np.array([0.5, 1, 0.5])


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
    if isinstance(polarization, str) and _ROUNDED.fullmatch(polarization):
        return polarization
    return ",".join(str(complex(part)).strip("()") for part in vector)


def rounded_name(vector: Complexes) -> str:
    """As `polarization_name`, but to six decimals, for light that was worked out."""
    h, v = (vector * np.exp(-1j * np.angle(vector[0]))).round(6) + 0.0
    return polarization_name(f"{h.real:.6f},{v:.6f}")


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


def light_from_awp(awp_deg: Floats) -> Complexes:
    """What a perfect AWP makes of H light."""
    first, second, third = retarder(awp_deg, AWP_RAD)
    return np.asarray((third @ second @ first)[:, 0])


class CoinPlates(NamedTuple):
    """Three plates, in the order that light meets them, and the phase that goes with them."""

    qwp1_deg: float
    hwp_deg: float
    qwp2_deg: float
    phase_deg: float


def coin_plates(
    theta_rad: float, xi_rad: float, zeta_rad: float, beta_rad: float = 0.0
) -> CoinPlates:
    """The QWP, HWP and QWP angles that make the paper's general coin, Eq. 1.

    The coin is ``exp(i beta) [[exp(i xi) cos(theta), exp(i zeta) sin(theta)],
    [-exp(-i zeta) sin(theta), exp(-i xi) cos(theta)]]``. The paper prints ``+i zeta`` in the lower
    left entry, which is not unitary.

    Parameters
    ----------
    theta_rad, xi_rad, zeta_rad, beta_rad
        The coin's parameters.

    Returns
    -------
    CoinPlates
        ``qwp1_deg, hwp_deg, qwp2_deg`` and ``phase_deg``. A ``phase`` element of that size makes
        the coin exact. It matters only where the sites of one step have different coins.
    """
    given = {"theta_rad": theta_rad, "xi_rad": xi_rad, "zeta_rad": zeta_rad, "beta_rad": beta_rad}
    for name, value in given.items():
        between(name, value, above=-math.inf, below=math.inf)
    column = np.array(
        [np.exp(1j * xi_rad) * math.cos(theta_rad), -np.exp(-1j * zeta_rad) * math.sin(theta_rad)]
    )
    # But for a phase, the plates at a, b and c are R(c) exp(i g X) R(-a), where g = 2b - a - c, R
    # is a rotation and X swaps H and V. The real part gives c - a, and the imaginary part c + a.
    difference = math.atan2(column[1].real, column[0].real)
    total = math.atan2(-column[0].imag, column[1].imag)
    g = math.atan2(math.hypot(*column.imag), math.hypot(*column.real))
    angles_deg = np.degrees([total - difference, g + total, total + difference]) / 2 % 180
    phase_rad = beta_rad + np.angle(np.vdot(light_from_awp(angles_deg), column))
    first, second, third = angles_deg.tolist()
    return CoinPlates(first, second, third, math.degrees(phase_rad) % 360)
