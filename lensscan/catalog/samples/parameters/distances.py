"""Luminosity distance and redshift from a file's columns."""

import numpy as np

from lensscan.catalog.samples.raw import Columns, Remarks
from lensscan.catalog.samples.validation import bounded, positive
from lensscan.errors import InputError
from lensscan.model.arrays import Array
from lensscan.model.cosmology import Cosmology

# Redshifts of about 80 and 700. A faint XG event's tail can pass the first, but not its median.
_FARTHEST_MEDIAN_MPC, _FARTHEST_MPC = 1e6, 1e7
_LOWEST_REDSHIFT, _HIGHEST_REDSHIFT = 1e-6, 80.0
_REDSHIFT_NODES = 4000  # interpolate distances to 1e-5


def luminosity_distance(columns: Columns, cosmology: Cosmology, remarks: Remarks) -> Array:
    """In Mpc."""
    if "luminosity_distance" in columns:
        farthest = _farthest(columns["luminosity_distance"] > _FARTHEST_MEDIAN_MPC, remarks)
        return positive(columns, "luminosity_distance", farthest, "Give distances in Mpc.")
    if "log_distance" in columns:
        remedy = "Give the natural log of the distance in Mpc."
        farthest = _farthest(columns["log_distance"] > np.log(_FARTHEST_MEDIAN_MPC), remarks)
        return np.exp(bounded(columns, "log_distance", -10, np.log(farthest), remedy))
    if "redshift" in columns:
        remarks.notices.append(
            f"No distance column: distances come from the redshifts with {_describe(cosmology)}. "
            "Add luminosity_distance if the analysis used another cosmology."
        )
        return cosmology.luminosity_distance(_redshift_column(columns))
    if name := next((name for name in ("comoving_volume", "comoving_distance") if name in columns), None):
        remarks.notices.append(
            f"No distance column: distances come from {name} with {_describe(cosmology)}. "
            "Add luminosity_distance if the analysis used another cosmology."
        )
        return _from_comoving(columns, name, cosmology)
    raise InputError("has no distance. Add a luminosity_distance column, in Mpc.")


def analysis_redshift(columns: Columns, distance: Array, cosmology: Cosmology, remarks: Remarks) -> Array:
    """The redshift with which the analysis made its source-frame masses."""
    if "redshift" not in columns:
        remarks.notices.append(
            f"No redshift column: source-frame masses are converted with {_describe(cosmology)}. "
            "Add redshift if the analysis used another cosmology."
        )
        return cosmology.redshift(distance)
    redshift = _redshift_column(columns)
    ratio = float(np.mean(distance / cosmology.luminosity_distance(redshift)))
    if not 0.5 < ratio < 2:
        raise InputError(
            f"its distances are {ratio:.3g} times those of its redshifts, which no cosmology explains. "
            "Give distances in Mpc, and the redshifts that belong to them."
        )
    return redshift


def _farthest(is_far: Array, remarks: Remarks) -> float:
    """The largest distance allowed. If most samples are far, their unit is wrong."""
    if np.mean(is_far) > 0.5:
        return _FARTHEST_MEDIAN_MPC
    if is_far.any():
        remarks.notices.append("Some distances lie beyond a redshift of 80. Check that they are in Mpc.")
    return _FARTHEST_MPC


def _from_comoving(columns: Columns, name: str, cosmology: Cosmology) -> Array:
    """From a distance in Mpc, or from the volume within it in Mpc^3."""
    redshifts = np.geomspace(_LOWEST_REDSHIFT, _HIGHEST_REDSHIFT, _REDSHIFT_NODES)
    nodes = cosmology.comoving_distance(redshifts)
    if name == "comoving_volume":
        volume = positive(columns, name, 4 / 3 * np.pi * nodes[-1] ** 3, "Give volumes in Mpc^3.")
        comoving = np.cbrt(volume / (4 / 3 * np.pi))
    else:
        comoving = positive(columns, name, nodes[-1], "Give distances in Mpc.")
    return comoving * (1 + np.interp(comoving, nodes, redshifts))


def _redshift_column(columns: Columns) -> Array:
    return positive(columns, "redshift", _HIGHEST_REDSHIFT, "Correct or remove that column.")


def _describe(cosmology: Cosmology) -> str:
    return f"H0 = {cosmology.H0:g}, Om = {cosmology.Om0:g}"
