"""Samples as a reader hands them over, and the checks that refuse those which would give wrong numbers.

The columns have standard names, but are still in the producer's parametrisation and under its prior. The
messages of the InputErrors here continue the file's path, which the caller puts before them.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lensscan.catalog.samples.columns import (
    COMPLEX_ENDINGS,
    MAIN_ALIASES,
    MASS_SCALES,
    Columns,
    Remarks,
    take_rows,
)
from lensscan.catalog.samples.weights import own_weight
from lensscan.errors import InputError
from lensscan.model.cosmology import PLANCK15, Cosmology
from lensscan.model.numerics import Array, effective_count
from lensscan.model.posterior import FEWEST_EFFECTIVE_SAMPLES, Posterior, WaveformOptions

_MOST_NAMES_SHOWN = 8

# These limits are choices. Each trades refusing an unusual file against accepting a faulty one.
FEWEST_DISTINCT_SAMPLES = 50
_FEW_SAMPLES = 500  # effective samples. With fewer, the user is told of a file that has more.
_MOST_UNSUPPORTED = 0.01  # the fraction of samples that rounding may put outside their prior
_WIDEST_LIKELIHOOD = 30.0  # With 15 parameters, 80% of a posterior's ln likelihoods lie within 7.
ROUNDING = 2e-3  # pi printed to three decimals still counts as pi

# A 1.2 Msun chirp mass at 1 Mpc would have an SNR of about 1,000 in O1; SNR ~ chirp mass^(5/6) / d.
_NEAREST_MPC = 1.0
_NEAREST_CHIRP_MASS = 1.2

# The fraction of a column that may be out of range. This is a choice: more suggests a wrong unit.
_MOST_OUT_OF_RANGE = 0.05
_POSITIVE = (
    *(scale + frame for scale in MASS_SCALES for frame in ("", "_source")),
    *("mass_ratio", "inverted_mass_ratio", "symmetric_mass_ratio"),
    *("luminosity_distance", "redshift", "comoving_volume", "comoving_distance", "chirp_distance"),
)
_RANGES: dict[str, tuple[float, float]] = {
    **dict.fromkeys(("chi_eff", "a_1", "a_2", "chi_1_in_plane", "chi_2_in_plane"), (-1, 1)),
    **dict.fromkeys((f"spin_{body}{axis}" for body in "12" for axis in "xyz"), (-1, 1)),
    **dict.fromkeys(("cos_tilt_1", "cos_tilt_2", "cos_theta_jn", "cos_iota", "sin_dec"), (-1, 1)),
    **dict.fromkeys(("tilt_1", "tilt_2", "theta_jn", "iota"), (0, np.pi)),
    "dec": (-np.pi / 2, np.pi / 2),
    "ra": (-2 * np.pi, 2 * np.pi),
}
_LIGHTEST = 1e-6  # Msun. This is a choice, far below the 0.1 that searches for light black holes reach.
LARGEST_ETA = 0.250001  # 1/4, as six decimals may round it


@dataclass(frozen=True)
class StatedPrior:
    """A sampling prior, and its source, which is manifest, file, convention or assumed.

    The name is one of `priors.PRIOR_NAMES`, or else it describes `density`. That function takes the arguments
    that `priors.distance_density` or `priors.mass_density` takes after the name. For spins, `density` is
    p(chi_eff | q) and `aligned_density` is p(s1z, s2z | q), with q as the last argument.
    """

    name: str
    source: str
    density: Callable[..., Array] | None = field(default=None, compare=False)
    aligned_density: Callable[[Array, Array, Array], Array] | None = field(default=None, compare=False)


class Waveform(NamedTuple):
    """The waveform model of an analysis, to which its phase and its spins refer."""

    name: str = ""
    reference_frequency: float | None = None  # Hz
    doubt: str = ""  # why the phase cannot be used, whatever a manifest states
    options: WaveformOptions = ()  # that the analysis gave to lalsimulation
    minimum_frequency: float | None = None  # Hz: where the analysis started the waveform, if that is known

    def __repr__(self) -> str:
        """Return the first three fields as text.

        This text, with the wording of the doubt, enters the stored checksum of samples that were given in
        memory. So it must not change.
        """
        name, reference_frequency, doubt = self[:3]
        return f"Waveform({name=}, {reference_frequency=}, {doubt=})"


@dataclass(frozen=True)
class RawSamples:
    """Samples in the producer's own parametrisation and prior. None means that the file does not say."""

    format: str
    columns: Columns
    names: tuple[str, ...] = ()  # of all the file's columns, as it spells them
    label: str | None = None  # the analysis that was read, in formats that hold several
    distance_prior: StatedPrior | None = None
    mass_prior: StatedPrior | None = None
    spin_prior: StatedPrior | None = None
    angle_weight: Array | None = None  # the isotropic prior over the file's prior of the angles
    doubts: dict[str, str] = field(default_factory=dict)  # priors that cannot be divided out, by kind
    cosmology: Cosmology = PLANCK15  # the analysis's own, not the lensing model's
    waveform: Waveform = field(default_factory=Waveform)
    trigger_time: float | None = None  # GPS; near the merger, and the origin of relative times
    segment_start: float | None = None  # GPS; of the data that were analysed
    fuller_file: str = ""  # where the same analysis has more samples
    # These two are read only with the SNRs. The settings are numbers under the standard names of columns.
    settings: dict[str, float] = field(default_factory=dict)
    spectra: dict[str, tuple[Array, Array]] = field(default_factory=dict)  # by detector: Hz, and the PSD
    notices: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()

    def with_notice(self, notice: str) -> "RawSamples":
        """Return a copy with one more notice for the user."""
        return replace(self, notices=(*self.notices, notice))

    def with_priors(self, source: str, **names: str) -> "RawSamples":
        """Return a copy with these named priors, such as mass_prior="flat-detector", from one source."""
        priors: dict[str, Any] = {kind: StatedPrior(name, source) for kind, name in names.items()}
        return replace(self, **priors)

    def names_like(self, pattern: str) -> str:
        """Return the file's column names that match a regular expression, listed for a message."""
        found = [name[:40] for name in self.names if re.search(pattern, name, re.IGNORECASE)]
        return ", ".join(found[:_MOST_NAMES_SHOWN]) + " and more" * (len(found) > _MOST_NAMES_SHOWN)


def check_columns(columns: Columns) -> Columns:
    """Return the columns that hold one number for each sample, without the rows of zero weight.

    Raise an InputError if one of the main parameters is malformed. Any other malformed column is left out.
    Only SNRs may be complex. Rows of zero weight are dropped first, since they need not hold possible values.
    """
    main = {name: values for name, values in columns.items() if name in MAIN_ALIASES}
    if not main:
        raise InputError(
            "holds no posterior samples: none of its columns is a known parameter. "
            "Name them mass_1, mass_2, luminosity_distance, ra, dec and so on."
        )
    checked = {name: _flat_numbers(name, values) for name, values in main.items()}
    shortest = min(checked, key=lambda name: len(checked[name]))
    longest = max(checked, key=lambda name: len(checked[name]))
    if len(checked[shortest]) != len(checked[longest]):
        raise InputError(
            f"{shortest} has {len(checked[shortest])} values but {longest} has {len(checked[longest])}. "
            "Give every column one value for each sample."
        )
    if len(checked[longest]) == 0:
        raise InputError("has column names but no samples. Write or copy the file again.")
    shape = checked[longest].shape
    usable = {name: values for name, values in columns.items() if values.shape == shape}
    kept = {name: values for name, values in usable.items() if values.dtype.kind in "fiu"}
    for name in usable:
        if name not in kept and name.endswith(COMPLEX_ENDINGS):
            kept[name] = np.array([_complex_number(cell) for cell in usable[name].tolist()])
    weight = own_weight(kept)
    return kept if weight is None or weight.all() else take_rows(kept, weight > 0)


def _complex_number(cell: Any) -> complex:
    """Return the value of a number, of text such as (1+2j), or of bilby's JSON object; otherwise NaN."""
    try:
        if isinstance(cell, dict):
            return complex(cell["real"], cell["imag"])
        return complex(cell.decode() if isinstance(cell, bytes) else cell)
    except (ValueError, TypeError, LookupError, OverflowError):
        return complex(np.nan)


def _flat_numbers(name: str, values: Array) -> Array:
    """Return the values if they are a flat array of real numbers, and otherwise raise an InputError."""
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} holds {values.dtype} values. Store it as real numbers.")
    if values.ndim != 1:
        raise InputError(f"{name} has shape {values.shape}. Store it as a flat list of samples.")
    return values


def bounded(columns: Columns, name: str, low: float, high: float, remedy: str) -> Array:
    """Return a column in double precision, or raise an InputError if it leaves the range from low to high.

    Values that rounding put just outside the range are moved onto its ends.
    """
    values = np.array(columns[name], dtype=float)
    if low <= values.min() and values.max() <= high:
        return values
    _require(name, values, (values >= low - ROUNDING) & (values <= high + ROUNDING), low, high, remedy)
    return np.clip(values, low, high)


def wrapped(angles: Array, period: float) -> Array:
    """Return the angles modulo a period. The division is slow, and most files do not need it."""
    return angles if angles.min() > 0 and angles.max() < period else angles % period


def positive(columns: Columns, name: str, high: float, remedy: str) -> Array:
    """Return a column in double precision, or raise an InputError unless 0 < value <= high throughout."""
    values = np.asarray(columns[name], dtype=float)
    _require(name, values, (values > 0) & (values <= high), 0, high, remedy)
    return values


def _require(name: str, values: Array, good: Array, low: float, high: float, remedy: str) -> None:
    """Raise an InputError that shows the first value which is not good, if there is one."""
    if good.all():
        return
    row = int(np.argmin(good))
    where = f"in {np.count_nonzero(~good)} of {len(values)} samples (sample {row + 1} is {values[row]:g})"
    if np.isnan(values[row]):
        raise InputError(f"{name} is empty or NaN {where}. Remove those rows.")
    raise InputError(f"{name} is not between {low:.4g} and {high:.4g} {where}. {remedy}")


def is_fixed(values: Array) -> bool:
    """Return whether a column is constant, apart from single-precision rounding."""
    low, high = float(values.min()), float(values.max())
    return high - low <= 3e-7 * max(-low, high)


def check_drawn_by_likelihood(columns: Columns, remedy: str) -> None:
    """Refuse a sampler's working points, which cover the prior, unless weights come with them."""
    if "log_likelihood" not in columns or own_weight(columns) is not None:
        return
    low, high = np.quantile(np.nan_to_num(columns["log_likelihood"].astype(float)), [0.1, 0.9])
    if high > low + _WIDEST_LIKELIHOOD:
        raise InputError(
            f"its ln likelihoods range from {low:.4g} to {high:.4g}, so its rows are a sampler's working "
            f"points and not posterior samples. {remedy}"
        )


def check_support(weight: Array) -> Array:
    """Return the mask [sample] of the weights that are finite and positive.

    A weight is not finite where the sampling prior has no density. Raise an InputError if that is so for more
    samples than rounding explains, or if no sample is left.
    """
    if (outside := np.count_nonzero(~np.isfinite(weight))) > _MOST_UNSUPPORTED * len(weight):
        raise InputError(
            f"{outside} of its {len(weight)} samples lie outside the prior that it states. "
            "State the priors that were sampled in a manifest."
        )
    if not (kept := np.isfinite(weight) & (weight > 0)).any():
        raise InputError("every sample has zero weight. Check the weight column and the stated priors.")
    return kept


def log_chirp_mass(mass_1: Array, mass_2: Array) -> Array:
    """Return ln of the chirp mass. One logarithm takes a fifth of the time of `chirp_mass_of`'s powers."""
    product = mass_1 * mass_2
    return np.log(product * product * product / (mass_1 + mass_2)) / 5


def check_posterior(posterior: Posterior, fuller_file: str, remarks: Remarks) -> None:
    """Raise an InputError if a posterior has too few samples, a fixed parameter or distances in Gpc.

    `fuller_file` describes a file that has more samples of the same analysis, or is empty.
    """
    advice = f"Use {fuller_file}, which has many more." if fuller_file else ""
    mass_1, mass_2, weight = posterior.mass_1, posterior.mass_2, posterior.weight
    # Only the masses are compared, since some samplers draw several extrinsic points for each intrinsic one.
    distinct = len(set(mass_1[: 2 * FEWEST_DISTINCT_SAMPLES].tolist()))  # the first rows usually settle it
    if distinct < FEWEST_DISTINCT_SAMPLES:
        distinct = len(np.unique(mass_1 + 1j * mass_2))
    if distinct < FEWEST_DISTINCT_SAMPLES:
        raise InputError(
            f"has too few distinct samples: {distinct} pairs of masses, where {FEWEST_DISTINCT_SAMPLES} "
            f"is the least. {advice or 'Give more samples; a few thousand are best.'}"
        )
    effective = effective_count(weight)
    if effective < FEWEST_EFFECTIVE_SAMPLES:
        raise InputError(
            f"its weights leave {effective:.1f} effective samples, where {FEWEST_EFFECTIVE_SAMPLES} is the "
            f"least. {advice or 'Check the weight column and the stated priors, or give more samples.'}"
        )
    if advice and effective < _FEW_SAMPLES:
        remarks.notices.append(f"This file has under {_FEW_SAMPLES} effective samples. {advice}")
    if (lightest := min(mass_1.min(), mass_2.min())) < _LIGHTEST:
        raise InputError(
            f"a sample has a mass of {lightest:.3g} Msun, so the file is probably damaged. "
            "Write or download it again, or give masses in solar masses."
        )
    chirp_masses = np.exp(log_chirp_mass(mass_1, mass_2))
    needed = {
        "the chirp mass": chirp_masses,
        "mass_1": mass_1,
        "mass_2": mass_2,
        "the mass ratio": mass_2 / mass_1,
        "luminosity_distance": posterior.luminosity_distance,
        "ra": posterior.ra,
        "dec": posterior.dec,
    }
    if fixed := [name for name, values in needed.items() if is_fixed(values)]:
        raise InputError(
            f"the analysis fixed {' and '.join(fixed)}, so there is no posterior to compare. "
            "Use an analysis that samples masses, distance and sky position."
        )
    chirp_mass = np.mean(chirp_masses)
    distance = np.mean(posterior.luminosity_distance)
    if distance < _NEAREST_MPC * (chirp_mass / _NEAREST_CHIRP_MASS) ** (5 / 6):
        raise InputError(
            f"a chirp mass of {chirp_mass:.3g} Msun at {distance:.3g} Mpc is far louder than any real event: "
            "the distances look like Gpc. Give them in Mpc."
        )


def without_rows_out_of_range(raw: RawSamples) -> RawSamples:
    """Return the samples without the few rows that lie just outside a parameter's physical range.

    A neural network draws such rows. Every prior is zero there, so they have no weight in the posterior. If
    there are many, or they lie far outside, they stay and are refused later.
    """
    has_tilts = any("tilt" in name for name in raw.columns)  # without them, a magnitude may carry a sign
    ranges = _RANGES | (dict.fromkeys(("a_1", "a_2"), (0, 1)) if has_tilts else {})
    outside = {}
    for name, values in raw.columns.items():
        rows = _just_outside(name, values, ranges)
        if rows is not None and _is_few(rows, own_weight(raw.columns)):
            outside[name] = rows
    if not outside:
        return raw
    kept = ~np.any(list(outside.values()), axis=0)
    angle_weight = None if raw.angle_weight is None else raw.angle_weight[kept]
    raw = replace(raw, columns=take_rows(raw.columns, kept), angle_weight=angle_weight)
    return raw.with_notice(
        f"Some samples lie outside the prior in {', '.join(sorted(outside))}, and are left out."
    )


def _just_outside(name: str, values: Array, ranges: Mapping[str, tuple[float, float]]) -> Array | None:
    """Return the mask of the rows that are out of range, or None if there are none or one is far out."""
    if name in ranges:
        low, high = ranges[name]
        if low <= values.min() and values.max() <= high:
            return None
        with np.errstate(invalid="ignore"):  # An infinite value is refused later.
            excess = np.maximum(low - values, values - high)
        outside, reach = excess > ROUNDING, min(high - low, np.pi) / 2
    elif name in _POSITIVE:
        high = LARGEST_ETA if name == "symmetric_mass_ratio" else np.inf
        if values.min() > 0 and values.max() <= high:
            return None
        with np.errstate(invalid="ignore"):
            excess, outside = np.maximum(-values, values - high), (values <= 0) | (values > high)
        reach = float(np.median(values)) if outside.any() else 0
    else:
        return None
    return outside if outside.any() and excess.max() <= reach else None


def _is_few(rows: Array, weight: Array | None) -> bool:
    """Return whether the masked rows are few enough to be dropped, both by number and by weight."""
    return bool(max(rows.mean(), np.average(rows, weights=weight)) <= _MOST_OUT_OF_RANGE)
