"""The phase, the polarisation and the spin vectors, as lalsimulation takes them or as bilby samples them.

A phase that is offset by an unknown convention would favour the wrong image types without any sign of
trouble. So an event gets no phases wherever a part is missing or in doubt. L is the orbital angular momentum,
and J the total one.

A waveform's `doubt` is the reason why the event's phase cannot be used.
"""

import numpy as np

from lensscan.catalog.manifest.entry import EventEntry
from lensscan.catalog.samples.columns import Columns, Remarks
from lensscan.catalog.samples.parameters import Masses, aligned_spins, polar_cosine
from lensscan.catalog.samples.raw import RawSamples, Waveform, bounded, is_fixed, wrapped
from lensscan.errors import InputError
from lensscan.model.detectors.phases import SPIN_TAYLOR
from lensscan.model.numerics import Array
from lensscan.model.posterior import PhaseSamples, described_options, symmetric_mass_ratio

_SOLAR_MASS_SECONDS = 4.925490947641267e-6  # G Msun / c^3
_WIDEST_ANGLE = 4 * np.pi  # rad; a larger value is taken for degrees
_LEAST_IN_PLANE = 0.02  # A smaller spin in the orbital plane may only be rounding to two decimals.


def stated_waveform(raw: RawSamples, entry: EventEntry, remarks: Remarks) -> Waveform:
    """Return the file's waveform, with any name or reference frequency that the entry states instead."""
    found, column = raw.waveform, raw.columns.get("reference_frequency")
    if found.reference_frequency is None and column is not None and is_fixed(column):
        found = found._replace(reference_frequency=float(column[0]))
    if not 0 < (found.reference_frequency or 0) < np.inf:  # to lalsimulation, 0 means a default of its own
        found = found._replace(reference_frequency=None)
    # The file's options refine the approximant that the manifest names, and do not contradict it.
    is_refined = found.options and entry.waveform == found.name.removesuffix(SPIN_TAYLOR)
    name = found.name if is_refined else entry.waveform or found.name
    stated = {"waveform": name, "reference_frequency": entry.reference_frequency}
    for (kind, value), own in zip(stated.items(), found, strict=False):
        if value and own and value != own:
            remarks.notices.append(f"The manifest's {kind} {value} overrides the file's {own}.")
    if found.options and found.name not in ("", name):
        remarks.notices.append(f"The file's options for {found.name} are not applied to {name}.")
        found = found._replace(options=())
    return found._replace(
        name=name, reference_frequency=entry.reference_frequency or found.reference_frequency
    )


def phase_samples(
    columns: Columns, masses: Masses, waveform: Waveform, gps: float, remarks: Remarks
) -> PhaseSamples | None:
    """Return what lalsimulation needs for each sample's waveform, with the heavier body first.

    Return None, and add a flag and a notice, if the phases are absent or cannot be trusted.
    """
    has_phase = "delta_phase" in columns or ("phase" in columns and not is_fixed(columns["phase"]))
    if not has_phase or "psi" not in columns or is_fixed(columns["psi"]):
        remarks.flags.append("no_phase")
        remarks.notices.append("The phase or the polarisation was not sampled, so pairs do without both.")
        return None
    try:
        return _phase_samples(columns, masses, waveform, gps, remarks)
    except InputError as error:
        remarks.flags.append("phase_unusable")
        remarks.notices.append(f"The phase is not used: {error}")
        return None


def _phase_samples(
    columns: Columns, masses: Masses, waveform: Waveform, gps: float, remarks: Remarks
) -> PhaseSamples:
    """Return the phases, or raise an InputError whose message says why they cannot be used."""
    if waveform.doubt:
        raise InputError(waveform.doubt)
    if "sky_from_map" in remarks.flags:
        raise InputError("it belongs with the samples' own sky positions, not with those from a map.")
    if {"no_inclination", "inclination_fixed"} & set(remarks.flags):
        raise InputError("the inclination was not sampled with it.")
    frequency = _reference_frequency(waveform)
    psi, phase = _angle(columns, "psi"), _orbital_phase(columns)
    aligned = _aligned_parts(columns, len(phase))
    iota, in_plane = _orientation(columns, masses, aligned, phase, frequency)

    # The Phenom models put the heavier body first by relabelling alone. Models that also turn the frame by pi
    # differ from that only in their odd modes.
    spins = np.stack([in_plane.real, in_plane.imag, aligned], axis=1)
    if (is_swapped := masses.second > masses.first).any():
        spins = np.where(is_swapped, spins[::-1], spins)
    phase = wrapped(phase, 2 * np.pi)
    if waveform.options:
        listed = described_options(waveform.options)
        remarks.notices.append(f"The phase refers to {waveform.name} with the file's options: {listed}.")
    options, lowest = waveform.options, waveform.minimum_frequency
    return PhaseSamples(
        waveform.name, frequency, gps, phase, wrapped(psi, np.pi), iota, spins, options, lowest
    )


def bilby_angles(columns: Columns, masses: Masses, waveform: Waveform) -> Columns:
    """Return each sample's spins, orientation, phase and psi as bilby's parameters, in the file's order.

    The file's own values are kept where it has these parameters. An InputError completes a sentence about
    the phase.
    """
    if waveform.doubt:
        raise InputError(waveform.doubt)
    if "psi" not in columns or not columns.keys() & {"phase", "delta_phase"}:
        raise InputError(f"it has no {'phase' if 'psi' in columns else 'psi'} column. Add that column.")
    frequency, phase = _reference_frequency(waveform), _orbital_phase(columns)
    aligned = _aligned_parts(columns, len(phase))
    iota, in_plane = _orientation(columns, masses, aligned, phase, frequency)
    angles = {"phase": phase, "psi": _angle(columns, "psi")}
    for body, along, across in zip("12", aligned, np.abs(in_plane), strict=True):
        size, tilt = f"a_{body}", f"tilt_{body}"
        if {size, tilt} <= columns.keys() and columns[size].min() >= 0:
            angles |= {size: _spin(columns, size), tilt: _angle(columns, tilt)}
        else:
            angles |= {size: np.hypot(across, along), tilt: np.arctan2(across, along)}
    is_sampled = {"phi_jl", "phi_12"} <= columns.keys() and "spin_conversion_phase" not in columns
    if in_plane.any() and not (is_sampled and _in_plane_sizes(columns, aligned) is not None):
        return angles | _from_orbital_frame(masses, aligned, in_plane, iota, phase, frequency)
    if "theta_jn" in columns:
        angles["theta_jn"] = _angle(columns, "theta_jn")
    else:
        angles["theta_jn"] = _inclination(columns, "theta_jn") if in_plane.any() else iota
    return angles | {name: _angle(columns, name) if is_sampled else 0 * iota for name in ("phi_jl", "phi_12")}


def _from_orbital_frame(
    masses: Masses, aligned: Array, in_plane: Array, iota: Array, phase: Array, frequency: float
) -> Columns:
    """Return theta_jn, phi_jl and phi_12 in radians, by the inverse of `_orbital_frame`."""
    from lalsimulation import SimInspiralTransformPrecessingWvf2PE

    spins = np.stack([in_plane.real, in_plane.imag, aligned], axis=1).reshape(6, -1)
    rows = np.column_stack([iota, *spins, masses.first, masses.second, np.full_like(iota, frequency), phase])
    theta_jn, phi_jl, _, _, phi_12, _, _ = np.transpose(
        [SimInspiralTransformPrecessingWvf2PE(*row) for row in rows.tolist()]
    )
    return {"theta_jn": theta_jn, "phi_jl": phi_jl, "phi_12": phi_12}


def _reference_frequency(waveform: Waveform) -> float:
    """Return the reference frequency in Hz, or raise an InputError if it or the approximant is not known."""
    if not waveform.name or waveform.reference_frequency is None:
        raise InputError(
            "its waveform or reference frequency is not known. State them as waveform and "
            "reference_frequency, in a manifest or a DataFrame's attrs."
        )
    return waveform.reference_frequency


def _orbital_phase(columns: Columns) -> Array:
    """Return the phase in radians. bilby may sample delta_phase = phase + sign(cos theta_jn) psi instead."""
    if "phase" in columns and not ("delta_phase" in columns and is_fixed(columns["phase"])):
        return _angle(columns, "phase")
    sign = np.sign(np.cos(_inclination(columns, "theta_jn")))
    return _angle(columns, "delta_phase") - sign * _angle(columns, "psi")


def _aligned_parts(columns: Columns, count: int) -> Array:
    """Return the spins along L [body, sample]. They are zero if the file has no spin columns."""
    if (aligned := aligned_spins(columns)) is not None:
        return aligned
    if any(np.any(columns.get(name, 0)) for name in ("chi_eff", "a_1", "a_2", "spin_1z", "spin_2z")):
        raise InputError("it needs each body's spin, which the columns do not give.")
    return np.zeros((2, count))


def _orientation(
    columns: Columns, masses: Masses, aligned: Array, phase: Array, reference_frequency: float
) -> tuple[Array, Array]:
    """Return iota [sample] in radians, and each spin's x + i y in the orbital plane [body, sample].

    The sampled angles are preferred to Cartesian spins, because bilby and PESummary derive those at a default
    reference frequency if they are told none.
    """
    sizes = _in_plane_sizes(columns, aligned)
    if sizes is not None and {"phi_jl", "phi_12"} <= columns.keys():
        iota, azimuths = _orbital_frame(
            np.stack([masses.first, masses.second]),
            aligned,
            sizes,
            theta_jn=_inclination(columns, "theta_jn"),
            phi_jl=_angle(columns, "phi_jl"),
            phi_12=_angle(columns, "phi_12"),
            phase=columns.get("spin_conversion_phase", phase),
            reference_frequency=reference_frequency,
        )
        return iota, sizes * np.exp(1j * azimuths)
    if {"spin_1x", "spin_1y", "spin_2x", "spin_2y"} <= columns.keys():
        in_plane = _vectors(columns, "")
    elif {"spin_1x_n", "spin_1y_n", "spin_2x_n", "spin_2y_n"} <= columns.keys():
        in_plane = _vectors(columns, "_n") * np.exp(-1j * phase)  # cogwheel's axes follow the line of sight
    elif sizes is not None and {"phi_1", "phi_2"} <= columns.keys():
        in_plane = sizes * np.exp(1j * np.stack([_angle(columns, "phi_1"), _angle(columns, "phi_2")]))
    elif np.max(columns.get("chi_p", 0) if sizes is None else sizes) > _LEAST_IN_PLANE:
        raise InputError("the spins precess, and their azimuths are missing. Add phi_jl and phi_12.")
    else:
        in_plane = np.zeros(aligned.shape, complex)
    is_aligned = not in_plane.any() and columns.keys() & {"theta_jn", "cos_theta_jn"}
    return _inclination(columns, "theta_jn" if is_aligned else "iota"), in_plane


def _in_plane_sizes(columns: Columns, aligned: Array) -> Array | None:
    """Return the magnitude of each in-plane spin [body, sample], or None if no columns give it."""
    if {"chi_1_in_plane", "chi_2_in_plane"} <= columns.keys():
        return np.stack([_spin(columns, f"chi_{body}_in_plane") for body in "12"])
    if not {"a_1", "a_2"} <= columns.keys():
        return None
    sizes = np.stack([_spin(columns, "a_1"), _spin(columns, "a_2")])
    return np.sqrt(np.maximum(sizes**2 - aligned**2, 0))


def _vectors(columns: Columns, suffix: str) -> Array:
    """Return x + i y [body, sample] from the Cartesian spin columns that end in `suffix`."""
    x, y = (np.stack([_spin(columns, f"spin_{body}{axis}{suffix}") for body in "12"]) for axis in "xy")
    return x + 1j * y


def _inclination(columns: Columns, angle: str) -> Array:
    """Return theta_jn or iota in radians, or raise an InputError if the file lacks that angle."""
    if (cosine := polar_cosine(columns, angle)) is None:
        raise InputError(f"with these spin columns it needs {angle}. Add that column.")
    return np.arccos(cosine)


def _spin(columns: Columns, name: str) -> Array:
    return bounded(columns, name, -1, 1, "Give dimensionless spins.")


def _angle(columns: Columns, name: str) -> Array:
    return bounded(columns, name, -_WIDEST_ANGLE, _WIDEST_ANGLE, "Give angles in radians.")


def orbital_speed(total_mass: Array, frequency: Array | float) -> Array:
    """Return v / c of a binary of this total mass, in Msun, when its (2, 2) mode has this frequency in Hz."""
    return np.cbrt(np.pi * _SOLAR_MASS_SECONDS * total_mass * frequency)


def orbital_momentum(eta: Array, speed: Array, total_mass: Array | float = 1.0) -> Array:
    """Return |L| to first order in v^2, with G = c = 1, given the symmetric mass ratio and v / c."""
    return eta * total_mass**2 / speed * (1 + (1.5 + eta / 6) * speed**2)


def _orbital_frame(
    masses: Array,
    aligned: Array,
    in_plane: Array,
    *,
    theta_jn: Array,
    phi_jl: Array,
    phi_12: Array,
    phase: Array,
    reference_frequency: float,
) -> tuple[Array, Array]:
    """Return iota [sample] and the spins' azimuths about L [body, sample], in radians.

    The masses, in Msun, and the spins' parts along L and across it are [body, sample]. The result is that of
    lalsimulation's SimInspiralTransformPrecessingNewInitialConditions, which takes only one sample at a time.
    """
    total = masses.sum(axis=0)
    eta = symmetric_mass_ratio(masses[1] / masses[0])
    orbital = orbital_momentum(eta, orbital_speed(total, reference_frequency), total)

    # The total angular momentum J, with L along z and the first spin at azimuth 0.
    azimuths = np.stack([np.zeros_like(phi_12), phi_12])
    across = np.sum(masses**2 * in_plane * np.exp(1j * azimuths), axis=0)
    opening = np.arctan2(np.abs(across), orbital + np.sum(masses**2 * aligned, axis=0))

    # The line of sight about J, with L at azimuth pi; then about L, with J at azimuth 0.
    x, y, z = -np.sin(theta_jn) * np.sin(phi_jl), -np.sin(theta_jn) * np.cos(phi_jl), np.cos(theta_jn)
    x, z = x * np.cos(opening) + z * np.sin(opening), z * np.cos(opening) - x * np.sin(opening)

    # lalsimulation puts the line of sight at the azimuth pi / 2 - phase.
    turn = np.pi / 2 - phase - np.arctan2(y, x) - np.angle(across)
    iota = np.where(in_plane.any(axis=0), np.arctan2(np.hypot(x, y), z), theta_jn)
    return iota, azimuths + turn
