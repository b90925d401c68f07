"""Sky position and inclination from a file's columns."""

import numpy as np

from lensscan.catalog.raw import Columns, Remarks
from lensscan.catalog.validation import bounded, is_fixed
from lensscan.errors import InputError
from lensscan.model.arrays import Array

_REMEDY = "Give angles in radians, not degrees or hours."


def sky_position(columns: Columns) -> tuple[Array, Array]:
    """ra in [0, 2 pi), and dec."""
    if "ra" not in columns or "dec" not in columns:
        raise InputError("has no sky position. Add ra and dec columns, in radians.")
    ra = bounded(columns, "ra", -2 * np.pi, 2 * np.pi, _REMEDY)
    return ra % (2 * np.pi), bounded(columns, "dec", -np.pi / 2, np.pi / 2, _REMEDY)


def polar_cosine(columns: Columns, angle: str) -> Array | None:
    """The cosine of an angle in [0, pi], which may be stored as either."""
    if f"cos_{angle}" in columns:
        return bounded(columns, f"cos_{angle}", -1, 1, "Store the cosine there, not the angle.")
    if angle in columns:
        return np.cos(bounded(columns, angle, 0, np.pi, _REMEDY))
    return None


def inclination_cosine(columns: Columns, remarks: Remarks) -> Array | None:
    """cos theta_jn; failing that cos iota, which differs from it when spins precess; failing that None."""
    for angle in ("theta_jn", "iota"):
        cosine = polar_cosine(columns, angle)
        if cosine is None:
            continue
        if is_fixed(cosine):
            remarks.flags.append("inclination_fixed")
            return None
        if angle == "iota":
            remarks.flags.append("iota_for_theta_jn")
        return cosine
    remarks.flags.append("no_inclination")
    return None
