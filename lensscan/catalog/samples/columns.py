"""The columns that are read from a sample file, under bilby's names, and what other producers call them.

A reader first chooses columns by their names, and loads only those. A selection is a dictionary from each
standard name to the name in the file. If a chosen column turns out to hold NaN, other columns that give the
same quantity are read in its place.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from lensscan.errors import InputError
from lensscan.model.numerics import Array

Columns = dict[str, Array]  # each [sample], by standard name
Select = Callable[[Iterable[str]], dict[str, str]]  # makes a selection from a file's column names
ReadColumns = Callable[[dict[str, str]], Columns]  # loads a selection

_SEPARATORS = re.compile(r"[\s_.-]+")


def plain_spelling(name: str) -> str:
    """Return a name in lower case, without spaces, points, hyphens and underscores."""
    return _SEPARATORS.sub("", name).lower()


def _for_both(standard: str, *aliases: str) -> dict[str, tuple[str, ...]]:
    """Return the aliases of a column for each of the two bodies, whose number takes the place of {}."""
    return {standard.format(body): tuple(alias.format(body) for alias in aliases) for body in "12"}


# Each standard name has its other names. Where a file has several of them, the earliest here is used.
MAIN_ALIASES: dict[str, tuple[str, ...]] = {
    **_for_both("mass_{}", "m{}", "m{}_detector_frame_Msun", "mass_{}_detector", "m{}_det", "mass_{}_det"),
    "chirp_mass": ("mchirp", "mc", "chirp_mass_detector", "chirp_mass_det"),
    "total_mass": ("mtotal", "mtot"),
    **_for_both("mass_{}_source", "m{}_source", "srcmass{}", "m{}_src"),
    "chirp_mass_source": ("mchirp_source", "mc_source", "srcmchirp"),
    "total_mass_source": ("mtotal_source", "mtot_source", "srcmtotal"),
    "mass_ratio": ("q",),
    "inverted_mass_ratio": (),
    "log_mass_ratio": ("lnq",),
    "symmetric_mass_ratio": ("eta",),
    "luminosity_distance": (
        *("luminosity_distance_Mpc", "d_luminosity", "distance", "dist", "distMpc", "DL"),
        "luminsity_distance",  # as PO2.0's instructions spell it
    ),
    "log_distance": ("log_luminosity_distance",),
    "redshift": ("z",),
    "ra": ("right_ascension", "longitude"),
    "dec": ("declination", "latitude"),
    "chi_eff": (),
    **_for_both("spin_{}z", "s{}z", "a{}z", "chi_{}", "chi{}z"),
    **_for_both("a_{}", "spin{}_a", "spin{}", "a_spin{}", "s{}_mag"),
    **_for_both("cos_tilt_{}", "cos_tilt_spin{}"),
    **_for_both("tilt_{}", "spin{}_polar", "tilt_spin{}", "a_{}_polar", "s{}_theta", "theta_{}l", "theta{}"),
    "cos_theta_jn": (),
    "theta_jn": (),
    "cos_iota": ("cos_inclination", "cos_incl"),
    "iota": ("inclination", "incl"),
    "geocent_time": ("tgps_geocenter", "tc", "time", "gps", "geocent_end_time"),
    "weight": ("weights", "sample_weight", "sample_weights"),
    "log_weight": ("log_weights", "ln_weight", "ln_weights", "logwt", "log_w", "ln_w"),
}
DETECTOR_TIMES = {
    f"{name}_time": (f"{name}_end_time", f"tgps_{name[0]}") for name in ("H1", "L1", "V1", "K1")
}
# If one of these columns is faulty, the event is read without it.
EXTRA_ALIASES: dict[str, tuple[str, ...]] = {
    "comoving_volume": (),
    "comoving_distance": ("d_comoving",),
    "chirp_distance": (),
    "sin_dec": (),
    "zenith": (),
    "azimuth": (),
    "marginalized_time": ("tref", "time_maxl", "time_mean", "marginalized_geocent_time"),
    "time_offset": ("delta_tc", "t_geocenter"),
    "trigger_time": ("tgps",),
    **DETECTOR_TIMES,
    "phase": ("coa_phase", "phi_ref", "phiorb", "phi0", "vphi", "phase_c"),
    "delta_phase": (),
    "psi": ("polarization", "polarisation"),
    "reference_frequency": ("f_ref",),
    "phi_jl": (),
    "phi_12": (),
    **_for_both("phi_{}", "spin{}_azimuthal", "a_{}_azimuthal", "s{}_phi"),
    **_for_both("chi_{}_in_plane"),
    **_for_both("spin_{}x", "s{}x", "a{}x"),
    **_for_both("spin_{}y", "s{}y", "a{}y"),
    **_for_both("spin_{}x_n", "s{}x_n"),
    **_for_both("spin_{}y_n", "s{}y_n"),
    "chi_p": (),
    # These tell a sampler's working rows from posterior samples, or one prior from another.
    "log_likelihood": ("logl", "lnl"),
    "log_prior": (),
    "cycle": (),
    "cums1z": (),
}
ALIASES = MAIN_ALIASES | EXTRA_ALIASES

DETECTORS = ("H1", "L1", "V1", "K1", "G1")
# The columns that describe the likelihood, which a scan does not read. A detector's name takes the place of
# {}, and the number of a node follows each name that starts with recalib.
_LIKELIHOOD_ALIASES: dict[str, tuple[str, ...]] = {
    "{}_optimal_snr": (),
    "{}_matched_filter_snr": (),
    "{}_matched_filter_abs_snr": (
        "{}_matched_filter_snr_abs",
        "{}_matched_filter_snr_amp",
        "{}_cplx_snr_amp",
    ),
    "{}_matched_filter_snr_angle": ("{}_cplx_snr_arg",),
    "{}_optimal_snrsq": (),
    "{}_cplx_loglr": (),
    "recalib_{}_amplitude": ("{}_spcal_amp",),
    "recalib_{}_phase": ("{}_spcal_phase",),
    "recalib_{}_frequency": ("{}_spcal_freq",),
    "recalib_{}_log_frequency": ("{}_spcal_logfreq",),
    "minimum_frequency": ("flow",),
    "maximum_frequency": (),
    "duration": (),
}
COMPLEX_ENDINGS = ("_optimal_snr", "_matched_filter_snr", "_cplx_loglr")  # of columns that may be complex
WEIGHT_COLUMNS = ("weight", "log_weight")
MASS_SCALES = ("mass_1", "mass_2", "chirp_mass", "total_mass")  # Each may also end in _source.
# The key of a redshift that is needed only if the masses are later stated to be source-frame.
SPARE_REDSHIFT = "spare_redshift"

# The columns of an analysis of several lensed images: ours, golum's, and hanabi's, which end like ^(1).
_OF_LENSED_IMAGES = re.compile(
    r"(apparent_distance|magnification)_\d+|(relative|absolute)_magnification.*|mu_rel|delta_n|.*\^\(\d+\)"
)

_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]\s*")
_LONGEST_NAME = 200  # characters. The time that _UNIT takes grows as the square of the length.
_OUR_UNITS = {"", "msun", "msol", "solmass", "solarmasses", "m\u2609", "mpc", "rad", "radians", "s", "gps"}

_MASS_COLUMNS = tuple(name for name in ALIASES if "mass" in name)
# If a file has all the columns of a key, the columns of its value add nothing and are not read.
_REPLACES = {
    ("mass_1", "mass_2"): _MASS_COLUMNS[2:],
    ("mass_1", "mass_2", "luminosity_distance"): ("log_distance", "redshift"),
    ("luminosity_distance",): ("comoving_volume", "comoving_distance", "chirp_distance"),
    ("spin_1z", "spin_2z"): ("cos_tilt_1", "cos_tilt_2", "tilt_1", "tilt_2"),
    ("cos_tilt_1", "cos_tilt_2"): ("tilt_1", "tilt_2"),
    ("a_1", "a_2", "phi_jl", "phi_12"): ("phi_1", "phi_2", "spin_1x", "spin_1y", "spin_2x", "spin_2y"),
    ("cos_theta_jn",): ("theta_jn",),
}
_RATIOS = {"mass_ratio", "inverted_mass_ratio", "log_mass_ratio", "symmetric_mass_ratio"}
_CARTESIAN = {"spin_1x", "spin_1y", "spin_2x", "spin_2y"}
# Any one column of a set gives its quantity.
_EQUIVALENT = (
    {"luminosity_distance", "log_distance", "redshift", "comoving_volume", "comoving_distance"},
    {"cos_theta_jn", "theta_jn", "cos_iota", "iota"},
    {"dec", "sin_dec"},
    {"phase", "delta_phase"},
    {"weight", "log_weight"},
)

_STANDARD_NAMES = {
    plain_spelling(alias): (standard, rank)
    for standard, aliases in ALIASES.items()
    for rank, alias in enumerate((standard, *aliases))
}
_LIKELIHOOD_NAMES = {
    plain_spelling(alias.format(detector)): standard.format(detector)
    for standard, aliases in _LIKELIHOOD_ALIASES.items()
    for alias in (standard, *aliases)
    for detector in DETECTORS
}


@dataclass
class Remarks:
    """The flags and notices that are gathered while one event is converted.

    A notice names no file, so that equal notices of many events can be shown once.
    """

    flags: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def take_rows(columns: Columns, rows: Array) -> Columns:
    """Return every column at these rows, which are indices or a mask."""
    return {name: values[rows] for name, values in columns.items()}


def likelihood_name(name: str) -> str | None:
    """Return the standard name of an SNR, calibration or band column, or None for any other column."""
    plain = plain_spelling(name)
    stem = plain.rstrip("0123456789")
    standard, node = _LIKELIHOOD_NAMES.get(stem), plain[len(stem) :]
    if standard is None or standard.startswith("recalib") != bool(node):
        return None
    return f"{standard}_{node}" if node else standard


def select_with_snrs(names: Iterable[str]) -> dict[str, str]:
    """Return what `select_columns` does, and the columns of SNRs, calibration and band too."""
    names = list(names)
    return select_columns(names) | {standard: name for name in names if (standard := likelihood_name(name))}


@lru_cache(maxsize=4096)
def split_unit(title: str) -> tuple[str, str]:
    """Return a title's name and the plain spelling of its unit: "D (Mpc)" gives "D" and "mpc"."""
    match = _UNIT.fullmatch(title) if len(title) <= _LONGEST_NAME else None
    return (match[1], plain_spelling(match[2])) if match else (title, "")


@lru_cache(maxsize=4096)  # the files of a catalog have the same names
def _look_up(title: str) -> tuple[str, int] | None:
    """Return a column's standard name and the rank of its alias, or None if it is not known.

    Brackets in the title may hold a unit, or an argument as in cos(theta_jn).
    """
    name, inner = split_unit(title)
    return _STANDARD_NAMES.get(plain_spelling(name) + inner) or _STANDARD_NAMES.get(plain_spelling(name))


def standard_name(name: str) -> str | None:
    """Return bilby's name for a column of any producer, or None if a scan has no use for it."""
    known = _look_up(name)
    return known[0] if known else None


def needed_columns(names: Iterable[str]) -> dict[str, str]:
    """Return the selection of `select_columns`, without the columns that others make redundant."""
    selected = select_columns(names)
    spare = {name for kept, others in _REPLACES.items() if selected.keys() >= set(kept) for name in others}
    needed = {standard: name for standard, name in selected.items() if standard not in spare}
    return needed | ({SPARE_REDSHIFT: selected["redshift"]} if "redshift" in spare & selected.keys() else {})


def select_columns(names: Iterable[str]) -> dict[str, str]:
    """Return the name in the file of every known column, by its standard name.

    Raise an InputError if a needed column is in another unit or appears twice, or if the file is the result
    of a lensing analysis.
    """
    found: dict[tuple[str, int], str] = {}
    for name in names:
        if _OF_LENSED_IMAGES.fullmatch(name):
            raise InputError(
                f"is the result of a lensing analysis, as its column {name[:40]!r} shows. Its samples assume "
                "lensing, so their distance and prior are not those of one event as it was observed. "
                "Give each event's own posterior samples instead."
            )
        known = _look_up(name)
        if known is None:
            continue
        bare, unit = split_unit(name)
        if unit not in _OUR_UNITS and plain_spelling(bare) + unit not in _STANDARD_NAMES:
            if known[0] in EXTRA_ALIASES:
                continue
            raise InputError(f"the column {name!r} is in another unit. Give Msun, Mpc, radians and seconds.")
        if known in found and known[0] in MAIN_ALIASES:
            raise InputError(f"the columns {found[known]!r} and {name!r} both mean {known[0]}. Remove one.")
        found.setdefault(known, name)
    return {standard: found[standard, rank] for standard, rank in sorted(found, reverse=True)}


def read_valid_columns(
    names: Iterable[str],
    read: ReadColumns,
    select: Select,
) -> Columns:
    """Return the columns that `select` chooses, with equivalent ones in place of any that hold NaN.

    `read` loads a selection. A column with NaN stays if nothing can replace it, and is refused later.
    """
    names = _without_invalid_spellings(list(names), read)
    selected = select(names)
    columns = first_choice = read(selected)
    invalid: set[str] = set()
    try:
        while (
            faulty := set(filter(standard_name, map(selected.__getitem__, _invalid_columns(columns))))
            - invalid
        ):
            invalid |= faulty
            others = {standard_name(name) or "" for name in names if name not in invalid}
            spare = {name for name in invalid if _is_replaced(standard_name(name) or "", others)}
            if (choice := select(name for name in names if name not in spare)) != selected:
                selected, columns = choice, read(choice)
    except InputError:  # a fault in a column that was only tried is not the one to report
        return first_choice
    return columns


def _without_invalid_spellings(names: list[str], read: ReadColumns) -> list[str]:
    """Return the names without any, such as mass1, that holds NaN beside a valid one such as mass_1."""
    found: dict[tuple[str, int], list[str]] = {}
    for name in dict.fromkeys(names):
        if known := _look_up(name):
            found.setdefault(known, []).append(name)
    for (standard, _), spellings in found.items():
        invalid = [name for name in spellings if spellings[1:] and _invalid_columns(read({standard: name}))]
        if 0 < len(invalid) < len(spellings):
            names = [name for name in names if name not in invalid]
    return names


def _invalid_columns(columns: Columns) -> list[str]:
    """Return the columns that are not numbers, or that are NaN in a row that has weight."""
    numbers = {name: values for name, values in columns.items() if values.dtype.kind in "fiu"}
    faulty = [name for name in columns if name not in numbers]
    for name, values in numbers.items():
        missing = np.isnan(values)
        for weight, none in (("weight", 0), ("log_weight", -np.inf)):
            if weight in numbers and numbers[weight].shape == values.shape:
                missing = missing & (numbers[weight] != none)
        faulty += [name] * bool(missing.any())
    return faulty


def _is_replaced(name: str, others: set[str]) -> bool:
    """Return whether the columns `others` give what this one would."""
    if name in others or any(name in group and group & others for group in _EQUIVALENT):
        return True
    if name in _RATIOS or name.removesuffix("_source") in MASS_SCALES:
        return any(
            others >= {f"mass_1{frame}", f"mass_2{frame}"}
            or (others & _RATIOS and others & {scale + frame for scale in MASS_SCALES})
            for frame in ("", "_source")
        )
    if name in ("ra", "dec"):
        return others >= {"zenith", "azimuth"}
    if name in ("phi_jl", "phi_12"):
        return others >= _CARTESIAN
    if name == "chi_eff":
        return all(_gives_aligned_spin(body, others) for body in "12")
    for body in "12":
        if name == f"chi_{body}_in_plane":
            return others >= {"a_1", "a_2"}
        if name == f"a_{body}" and f"spin_{body}z" in others:  # else precessing spins would pass for aligned
            return others >= _CARTESIAN
        if name in (f"spin_{body}z", f"a_{body}", f"tilt_{body}", f"cos_tilt_{body}"):
            return "chi_eff" in others or _gives_aligned_spin(body, others)
    return False


def _gives_aligned_spin(body: str, names: set[str]) -> bool:
    """Return whether these columns determine one body's spin along the orbital angular momentum."""
    has_tilt = bool(names & {f"tilt_{body}", f"cos_tilt_{body}"})
    return f"spin_{body}z" in names or (f"a_{body}" in names and has_tilt)
