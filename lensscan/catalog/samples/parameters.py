"""Distances, masses, sky positions, inclinations and aligned spins, from whichever columns a file has.

With q = m2 / m1, spin magnitudes a and tilts from the orbital angular momentum,

    chirp mass = m1 q^(3/5) / (1 + q)^(1/5),    total mass = m1 (1 + q),    eta = q / (1 + q)^2,
    s_z = a cos(tilt),    chi_eff = (m1 s1z + m2 s2z) / (m1 + m2).

A detector-frame mass is 1 + z times the source-frame one. Every result has one value for each sample.
Bodies 1 and 2 keep the labels that the file gave them, so either may be the heavier.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from lensscan.catalog.samples.columns import MASS_SCALES, SPARE_REDSHIFT, Columns, Remarks, standard_name
from lensscan.catalog.samples.raw import LARGEST_ETA, RawSamples, bounded, is_fixed, positive, wrapped
from lensscan.errors import InputError
from lensscan.model.cosmology import Cosmology
from lensscan.model.numerics import Array
from lensscan.model.posterior import chi_eff_of, primary_over_chirp_mass

# These distances are at redshifts of about 80 and 700. The tail of a faint event in a next-generation
# detector can pass 1e6 Mpc, but a median beyond that points to a wrong unit.
_FARTHEST_MEDIAN_MPC, _FARTHEST_MPC = 1e6, 1e7
_LOWEST_REDSHIFT, _HIGHEST_REDSHIFT = 1e-6, 80.0
_REDSHIFT_NODES = 4000  # These interpolate distances to 1e-5.

# No detector on the ground sees a heavier or a more unequal binary, so such values are mistakes.
_HEAVIEST = 1e5  # Msun
_MOST_UNEQUAL = 1e4
# The formats of tables that no known producer wrote, so that no convention gives their masses a frame.
_PLAIN_FORMATS = ("dataframe", "text", "json", "feather", "parquet", "npy", "npz", "hdf5")

_ANGLE_REMEDY = "Give angles in radians, not degrees or hours."
_SKY_NAMES = r"zenith|^azimuth|^(cos_?)?alpha|^delta$|sky|net(_hat)?$|^g?l(on|at)|(^|_)(ra|dec)($|_)"
_FIXED_SKY_WIDTH = 1e-3  # rad; far below any localisation, and wide enough to fit Gaussians to

_SPIN_REMEDY = "Give dimensionless spins."
_SPIN_NAMES = r"spin|tilt|^chi(?!rp|sq)|^[as]_?[12]"
_AGREEMENT = 0.02  # between chi_eff and its components. Files printed to two decimals stay within it.


def luminosity_distance(columns: Columns, cosmology: Cosmology, remarks: Remarks) -> Array:
    """Return the luminosity distance in Mpc, from itself, its log, a redshift or a comoving quantity."""
    if "luminosity_distance" in columns:
        farthest = _farthest(columns["luminosity_distance"] > _FARTHEST_MEDIAN_MPC, remarks)
        return positive(columns, "luminosity_distance", farthest, "Give distances in Mpc.")
    if "log_distance" in columns:
        remedy = "Give the natural log of the distance in Mpc."
        farthest = _farthest(columns["log_distance"] > np.log(_FARTHEST_MEDIAN_MPC), remarks)
        return np.exp(bounded(columns, "log_distance", -10, np.log(farthest), remedy))
    name = next(
        (name for name in ("redshift", "comoving_volume", "comoving_distance") if name in columns), ""
    )
    if not name:
        raise InputError("has no distance. Add a luminosity_distance column, in Mpc.")
    remarks.notices.append(
        f"No distance column: distances come from {'the redshifts' if name == 'redshift' else name} with "
        f"{_describe(cosmology)}. Add luminosity_distance if the analysis used another cosmology."
    )
    if name == "redshift":
        return cosmology.luminosity_distance(_redshift_column(columns))
    return _from_comoving(columns, name, cosmology)


def _analysis_redshift(columns: Columns, distance: Array, cosmology: Cosmology, remarks: Remarks) -> Array:
    """Return the redshifts with which the analysis made its source-frame masses."""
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
    """Return the largest distance in Mpc that is allowed. If most samples are far, their unit is wrong."""
    if np.mean(is_far) > 0.5:
        return _FARTHEST_MEDIAN_MPC
    if is_far.any():
        remarks.notices.append("Some distances lie beyond a redshift of 80. Check that they are in Mpc.")
    return _FARTHEST_MPC


def _from_comoving(columns: Columns, name: str, cosmology: Cosmology) -> Array:
    """Return the luminosity distance in Mpc, from a comoving distance in Mpc or volume in Mpc^3."""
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


class Masses(NamedTuple):
    """The detector-frame masses in Msun of the file's bodies 1 and 2. Either may be the heavier."""

    first: Array
    second: Array
    frame_in_file: str  # "detector" or "source"


def with_mass_frame(raw: RawSamples, stated: str | None, where: str) -> RawSamples:
    """Return the samples with `_source` added to the masses' names, if that is their stated frame.

    Column names that give the frame override what is stated. `where` tells the user where to state a frame.
    """
    if any(map(_names_a_frame, (*raw.names, *raw.columns))):
        named = "source" if _components(raw.columns, "", Remarks()) is None else "detector"
        if stated in (None, named):
            return raw
        return raw.with_notice(f"The stated mass_frame is not used: the file gives {named}-frame masses.")
    if stated is None and raw.format in _PLAIN_FORMATS:
        return raw.with_notice(
            "Assumed mass_frame = detector, since the columns' names give no frame. "
            f"State it as detector or source in {where}."
        )
    if stated != "source":
        return raw
    columns = {name + "_source" * (name in MASS_SCALES): values for name, values in raw.columns.items()}
    if SPARE_REDSHIFT in columns and not np.isnan(columns[SPARE_REDSHIFT]).any():
        columns["redshift"] = columns[SPARE_REDSHIFT]
    if raw.format not in _PLAIN_FORMATS:
        raw = raw.with_notice(f"The stated mass_frame source overrides the detector frame of {raw.format}.")
    # The file's mass prior was understood as one over detector-frame masses.
    return dataclasses.replace(raw, columns=columns, mass_prior=None)


def _names_a_frame(name: str) -> bool:
    """Return whether a column is a mass whose name gives its frame, as mass_1_source and m1_det do."""
    standard = standard_name(name) or ""
    return standard.endswith("_source") or (standard in MASS_SCALES and "det" in name.lower())


def detector_masses(columns: Columns, distance: Array, cosmology: Cosmology, remarks: Remarks) -> Masses:
    """Return both masses in the detector frame. `distance`, in Mpc, redshifts any source-frame masses."""
    if pair := _components(columns, "", remarks):
        return Masses(*pair, "detector")
    if pair := _components(columns, "_source", remarks):
        one_plus_z = 1 + _analysis_redshift(columns, distance, cosmology, remarks)
        return Masses(pair[0] * one_plus_z, pair[1] * one_plus_z, "source")
    raise InputError(
        "has no pair of masses. Add mass_1 and mass_2, or chirp_mass or total_mass with mass_ratio; "
        "end the names in _source if the masses are in the source frame."
    )


def _components(columns: Columns, suffix: str, remarks: Remarks) -> tuple[Array, Array] | None:
    """Return both masses in Msun from the columns that end in `suffix`, or None if those are too few."""
    given = {name: name + suffix for name in MASS_SCALES if name + suffix in columns}

    def mass(name: str) -> Array:
        return positive(columns, given[name], _HEAVIEST, "Give masses in solar masses.")

    if "mass_1" in given and "mass_2" in given:
        return mass("mass_1"), mass("mass_2")
    if not given or (ratio := _mass_ratio(columns, remarks)) is None:
        return None
    if "chirp_mass" in given:
        first = mass("chirp_mass") * primary_over_chirp_mass(ratio)
    elif "total_mass" in given:
        first = mass("total_mass") / (1 + ratio)
    elif "mass_1" in given:
        first = mass("mass_1")
    else:
        first = mass("mass_2") / ratio
    return first, first * ratio


def _mass_ratio(columns: Columns, remarks: Remarks) -> Array | None:
    """Return m2 / m1 from any form of the mass ratio, or None if the file has none."""
    remedy = "Give the ratio of the two masses."
    if "inverted_mass_ratio" in columns:
        return 1 / positive(columns, "inverted_mass_ratio", _MOST_UNEQUAL, remedy)
    if "mass_ratio" in columns:
        ratio = positive(columns, "mass_ratio", _MOST_UNEQUAL, remedy)
    elif "log_mass_ratio" in columns:
        limit = np.log(_MOST_UNEQUAL)
        ratio = np.exp(bounded(columns, "log_mass_ratio", -limit, limit, remedy))
    elif "symmetric_mass_ratio" in columns:
        remedy = "It should be m1 m2 / (m1 + m2)^2."
        eta = np.minimum(positive(columns, "symmetric_mass_ratio", LARGEST_ETA, remedy), 0.25)
        return 2 * eta / (1 - 2 * eta + np.sqrt(1 - 4 * eta))
    else:
        return None
    if ratio.min() >= 1:  # the convention q = m1 / m2, with the first body still the heavier
        return 1 / ratio
    if ratio.max() > 1:
        remarks.notices.append(
            "The mass ratio lies on both sides of 1 and is read as mass_2 / mass_1. "
            "Name the column inverted_mass_ratio if it is mass_1 / mass_2."
        )
    return ratio


def sky_columns(raw: RawSamples, alternative: str) -> tuple[Array, Array]:
    """Return ra and dec in radians, as the file has them. `alternative` ends the message if it has none."""
    columns = raw.columns
    if "dec" not in columns and "sin_dec" in columns:
        columns = columns | {"dec": np.arcsin(bounded(columns, "sin_dec", -1, 1, "Store the sine there."))}
    if "ra" not in columns or "dec" not in columns:
        seen = raw.names_like(_SKY_NAMES)
        cause = f": its columns {seen} cannot be converted to ra and dec" if seen else ""
        raise InputError(
            f"has no sky position{cause}. Add ra and dec columns in radians (bilby's "
            f"generate_all_bbh_parameters does). {alternative}"
        )
    ra = bounded(columns, "ra", -2 * np.pi, 2 * np.pi, _ANGLE_REMEDY)
    return ra, bounded(columns, "dec", -np.pi / 2, np.pi / 2, _ANGLE_REMEDY)


def sky_position(raw: RawSamples, seed: int, remarks: Remarks) -> tuple[Array, Array]:
    """Return ra in [0, 2 pi) and dec, in radians.

    A fixed position is scattered slightly, because the Gaussian mixture that is later fitted to the sky
    samples needs a width.
    """
    ra, dec = sky_columns(raw, "Or name a FITS map in a manifest's skymap column.")
    if is_fixed(ra) and is_fixed(dec):
        if ra[0] == dec[0] == 0:
            raise InputError(
                "its ra and dec are all zero, so they are placeholders. Add them, or a manifest's skymap."
            )
        remarks.flags.append("sky_fixed")
        remarks.notices.append(
            "The analysis fixed the sky position, which is taken as known, as from a counterpart. "
            "If it is not, name a map in a manifest's skymap column."
        )
        east, north = np.random.default_rng(seed).normal(0, _FIXED_SKY_WIDTH, (2, len(ra)))
        ra, dec = ra + east / np.cos(dec), np.arcsin(np.sin(dec + north))
    return wrapped(ra, 2 * np.pi), dec


def polar_cosine(columns: Columns, angle: str) -> Array | None:
    """Return the cosine of an angle in [0, pi], from a column of the angle or of its cosine, or None."""
    if f"cos_{angle}" in columns:
        return bounded(columns, f"cos_{angle}", -1, 1, "Store the cosine there, not the angle.")
    if angle in columns:
        return np.cos(bounded(columns, angle, 0, np.pi, _ANGLE_REMEDY))
    return None


def inclination_cosine(columns: Columns, remarks: Remarks) -> Array | None:
    """Return cos theta_jn, or else cos iota, which differs from it when spins precess.

    Return None, and add a flag, if the inclination was not sampled.
    """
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


class Spins(NamedTuple):
    """The spins along the orbital angular momentum, which are dimensionless."""

    chi_eff: Array
    aligned: Array | None  # [body, sample] for the file's bodies 1 and 2, if both were sampled


def sampled_spins(raw: RawSamples, masses: Masses, remarks: Remarks) -> Spins | None:
    """Return the aligned spins. Return None, and add a flag, if the analysis did not sample them."""
    aligned = aligned_spins(raw.columns)
    implied = None if aligned is None else chi_eff_of(aligned[0], aligned[1], masses.second / masses.first)
    chi_eff = bounded(raw.columns, "chi_eff", -1, 1, _SPIN_REMEDY) if "chi_eff" in raw.columns else implied
    if chi_eff is None:
        remarks.flags.append("no_spin")
        if seen := raw.names_like(_SPIN_NAMES):
            remarks.notices.append(
                f"The columns {seen} do not determine chi_eff, so spins are left out. "
                "Add chi_eff, or spin_1z and spin_2z, or all of a_1, a_2, tilt_1 and tilt_2."
            )
        return None
    fixed = [] if aligned is None else [is_fixed(spin) for spin in aligned]
    # Fixed unequal spins make chi_eff vary, but only as a function of the mass ratio.
    if sum(fixed) == 2 or is_fixed(chi_eff):
        remarks.flags.append("spins_fixed")
        return None
    if implied is not None and np.abs(implied - chi_eff).max() > _AGREEMENT:
        remarks.notices.append("chi_eff does not follow from the two spins' columns, so it alone is used.")
        return Spins(chi_eff, None)
    return Spins(chi_eff, None if any(fixed) else aligned)


def aligned_spins(columns: Columns) -> Array | None:
    """Return s_z [body, sample] of the file's bodies 1 and 2, or None if the columns do not give both."""
    if not any("tilt" in name for name in columns) and any(
        columns[name].min() < 0 for name in ("a_1", "a_2") if name in columns
    ):
        columns = with_signed_sizes(columns)
    first, second = _aligned_spin(columns, 1), _aligned_spin(columns, 2)
    return None if first is None or second is None else np.stack([first, second])


def with_signed_sizes(columns: Columns) -> Columns:
    """Return the columns with a_1 and a_2 taken as the aligned components, unless those are given.

    Aligned-spin analyses by LALInference and by the lensing search PO2.0 (arXiv:2412.01278) store each
    component, with its sign, in the column of the magnitude.
    """
    return {f"spin_{body}z": columns[f"a_{body}"] for body in "12" if f"a_{body}" in columns} | columns


def _aligned_spin(columns: Columns, body: int) -> Array | None:
    """Return s_z of body 1 or 2, from its own column or from its magnitude and tilt, or None."""
    if f"spin_{body}z" in columns:
        return bounded(columns, f"spin_{body}z", -1, 1, _SPIN_REMEDY)
    if f"a_{body}" not in columns:
        return None
    magnitude = bounded(columns, f"a_{body}", -1, 1, _SPIN_REMEDY)
    if not np.any(magnitude):  # a tilt is then meaningless, and often absent or NaN
        return magnitude
    cosine = polar_cosine(columns, f"tilt_{body}")
    return None if cosine is None else magnitude * cosine
