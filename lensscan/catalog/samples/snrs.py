"""An event's samples with their SNRs in each detector, from which its likelihood can be rebuilt.

For a sample's waveform h and a detector's data d, a file holds

    optimal SNR = sqrt(<h, h>),    matched-filter SNR = <h, d> / sqrt(<h, h>),

so that ln L = Re(matched-filter SNR) x optimal SNR - optimal SNR^2 / 2, summed over the detectors.
Each row's SNRs belong to exactly that row's parameters. So nothing here is reweighted, reordered or redrawn.
"""

import re
from typing import NamedTuple

import numpy as np

from lensscan.catalog.manifest.entry import EventEntry
from lensscan.catalog.samples.columns import DETECTORS, Columns, Remarks
from lensscan.catalog.samples.event import file_checksum, read_entry
from lensscan.catalog.samples.parameters import detector_masses, luminosity_distance, sky_columns
from lensscan.catalog.samples.phases import bilby_angles, stated_waveform
from lensscan.catalog.samples.raw import RawSamples, Waveform, is_fixed
from lensscan.catalog.samples.times import sample_times
from lensscan.catalog.samples.weights import sample_weight
from lensscan.errors import InputError
from lensscan.model.numerics import Array

_SNR_REMEDY = (
    "Give each detector's H1_optimal_snr and complex H1_matched_filter_snr, as bilby's "
    "generate_all_bbh_parameters adds them when it is given the likelihood."
)


class DetectorSnrs(NamedTuple):
    """One detector's SNRs, and what the file states about its part of the likelihood.

    The calibration multiplies a waveform by (1 + a) (2 + i p) / (2 - i p), where a and p are cubic splines in
    ln f through the amplitude and phase offsets. A file that states no band for the detector may still state
    where its waveforms start and where its data end, and those limits are then given.
    """

    optimal: Array  # [sample]
    matched_filter: Array  # [sample]: complex, with the file's sign of the angle, or else the real part alone
    spectrum: tuple[Array, Array] | None  # frequencies in Hz, and the one-sided PSD in 1/Hz
    calibration: tuple[Array, Array, Array] | None  # Hz [node]; amplitude and phase offsets [sample, node]
    minimum_frequency: float | None  # Hz
    maximum_frequency: float | None  # Hz


class SnrSamples(NamedTuple):
    """An event's samples in bilby's parameters, with each detector's SNRs in the same rows.

    The parameters are mass_1 and mass_2 (Msun, detector frame), a_1, a_2, tilt_1, tilt_2, phi_12, phi_jl,
    theta_jn, phase, psi, ra and dec (rad), luminosity_distance (Mpc) and geocent_time (GPS s). Any of them
    may be constant. The bodies keep the file's order, so mass_2 may be the heavier.
    """

    parameters: dict[str, Array]  # each [sample], in double precision
    weight: Array  # [sample]: the file's own weights, under its own prior; ones if it has none
    detectors: dict[str, DetectorSnrs]  # by name, such as H1
    waveform: Waveform
    duration: float | None  # s of data that were analysed


def read_snr_samples(entry: EventEntry) -> SnrSamples:
    """Return the samples and SNRs of the analysis that a scan reads from this entry.

    Raise an InputError that names the file if it lacks anything that is needed to compute the waveform of
    each sample in each detector.
    """
    file_checksum(entry._replace(skymap=None))  # which explains why a file cannot be opened
    try:
        if entry.samples is not None:
            raise InputError(
                "was given in memory, and a scan does not keep its SNRs. Save it as a file, and scan that."
            )
        return _snr_samples(read_entry(entry, with_snrs=True), entry)
    except InputError as error:
        raise InputError(f"{entry.file}: {error}") from error


def _snr_samples(raw: RawSamples, entry: EventEntry) -> SnrSamples:
    """Convert a reader's columns. The notices about them are dropped, since the scan has shown them."""
    columns, remarks = raw.columns, Remarks()
    waveform = stated_waveform(raw, entry, remarks)
    detectors = {name: _detector_snrs(raw, name, waveform) for name in _detector_names(raw)}
    distance = luminosity_distance(columns, raw.cosmology, remarks)
    masses = detector_masses(columns, distance, raw.cosmology, remarks)
    try:
        angles = bilby_angles(columns, masses, waveform)
    except InputError as error:
        raise InputError(f"its SNRs cannot be used without the phase of each sample, but {error}") from error
    ra, dec = sky_columns(raw, "The SNRs belong to those positions, so a sky map does not serve.")
    parameters = {
        **{"mass_1": masses.first, "mass_2": masses.second, **angles, "ra": ra, "dec": dec},
        **{"luminosity_distance": distance, "geocent_time": sample_times(raw)},
    }
    weight = sample_weight(columns, np.maximum(masses.first, masses.second), distance, remarks)
    return SnrSamples(parameters, weight, detectors, waveform, _constant(raw, "duration"))


def _detector_names(raw: RawSamples) -> list[str]:
    """Return the detectors that have SNR or calibration columns. None may be left out of the likelihood."""
    matches = (re.fullmatch(r"(\w{2,4})_optimal_snr", name, re.IGNORECASE) for name in raw.names)
    if unknown := sorted({match[1].upper() for match in matches if match} - {*DETECTORS, "NET"}):
        raise InputError(
            f"has SNRs for {', '.join(unknown)}, but only {', '.join(DETECTORS)} are known here. "
            "Analyse this event from its strain."
        )
    pattern = "recalib_{0}_|{0}_(optimal|matched|cplx)"
    names = [each for each in DETECTORS if any(re.match(pattern.format(each), key) for key in raw.columns)]
    if not names:
        of_label = f" under the label {raw.label}" if raw.label else ""
        raise InputError(f"has no SNR columns for single detectors{of_label}. {_SNR_REMEDY}")
    return names


def _detector_snrs(raw: RawSamples, detector: str, waveform: Waveform) -> DetectorSnrs:
    """Return one detector's SNRs and settings."""
    minimum = _constant(raw, f"{detector}_minimum_frequency") or waveform.minimum_frequency
    return DetectorSnrs(
        *_snrs(raw.columns, detector),
        spectrum=raw.spectra.get(detector),
        calibration=_calibration(raw, detector),
        minimum_frequency=minimum or _constant(raw, "minimum_frequency"),
        maximum_frequency=_constant(raw, f"{detector}_maximum_frequency")
        or _constant(raw, "maximum_frequency"),
    )


def _snrs(columns: Columns, detector: str) -> tuple[Array, Array]:
    """Return a detector's optimal and matched-filter SNRs, each [sample], from the columns that give most."""
    prefix = f"{detector}_"
    given = {name.removeprefix(prefix) for name in columns if name.startswith(prefix)}

    def column(name: str) -> Array:
        return _finite(columns, prefix + name)

    if "optimal_snr" in given:
        optimal = column("optimal_snr").real
    elif "optimal_snrsq" in given:
        optimal = np.sqrt(np.abs(column("optimal_snrsq")))
    else:
        raise InputError(f"has no column of numbers named {detector}_optimal_snr. {_SNR_REMEDY}")
    if optimal.min() <= 0:
        raise InputError(f"{detector}_optimal_snr is not positive in every sample. {_SNR_REMEDY}")
    # Beside the modulus and the angle, PESummary keeps only the real part under the complex column's name.
    is_complex = np.iscomplexobj(columns.get(f"{prefix}matched_filter_snr", 0))
    if not is_complex and given >= {"matched_filter_abs_snr", "matched_filter_snr_angle"}:
        return optimal, column("matched_filter_abs_snr") * np.exp(1j * column("matched_filter_snr_angle"))
    if "matched_filter_snr" in given:
        return optimal, column("matched_filter_snr")
    if "cplx_loglr" in given:  # PyCBC's <h, d> - <h, h> / 2
        return optimal, column("cplx_loglr") / optimal + optimal / 2
    raise InputError(
        f"has neither a column of numbers named {detector}_matched_filter_snr, nor both its modulus and its "
        f"angle. {_SNR_REMEDY}"
    )


def _calibration(raw: RawSamples, detector: str) -> tuple[Array, Array, Array] | None:
    """Return the nodes' frequencies in Hz, and the amplitude and phase offsets [sample, node], or None."""
    prefix = f"recalib_{detector}_"
    kinds = ("amplitude", "phase")
    count = max(sum(name.startswith(prefix + kind) for name in raw.columns) for kind in kinds)
    if not count:
        return None
    names = [[f"{prefix}{kind}_{node}" for node in range(count)] for kind in kinds]
    if missing := [name for each in names for name in each if name not in raw.columns]:
        raise InputError(
            f"has calibration columns for {detector}, but not {missing[0]}. Give both offsets at every node."
        )
    frequencies = np.array([_node_frequency(raw, prefix, node) for node in range(count)])
    if not np.all(np.diff(frequencies, prepend=0) > 0):
        raise InputError(
            f"has calibration columns for {detector}, but neither its columns, its priors nor its settings "
            f"give rising frequencies for their nodes. Add {prefix}frequency_0 to _{count - 1}, in Hz."
        )
    amplitude, phase = (np.column_stack([_finite(raw.columns, name) for name in each]) for each in names)
    return frequencies, amplitude, phase


def _node_frequency(raw: RawSamples, prefix: str, node: int) -> float:
    """Return a calibration node's frequency in Hz, or NaN. LALInference stores its logarithm."""
    if (logarithm := _constant(raw, f"{prefix}log_frequency_{node}")) is not None:
        return float(np.exp(min(logarithm, 99)))  # the limit only keeps a nonsensical value finite
    return _constant(raw, f"{prefix}frequency_{node}") or np.nan


def _constant(raw: RawSamples, name: str) -> float | None:
    """Return the positive value of a constant column, or else of the file's setting of that name."""
    column = raw.columns.get(name)
    if column is not None and is_fixed(column) and column[0] > 0:
        return float(column[0])
    return raw.settings.get(name)


def _finite(columns: Columns, name: str) -> Array:
    """Return a real or complex column in double precision, or raise an InputError if it is not finite."""
    values = columns[name].astype(np.promote_types(columns[name].dtype, float))
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"{name} is empty, NaN or infinite in {bad.sum()} of {len(values)} samples "
            f"(first in sample {bad.argmax() + 1}). Correct or remove those rows."
        )
    return values
