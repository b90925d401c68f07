"""Read the posterior files of PyCBC Inference, which have a dataset for each column in a group `samples`.

The sampling prior comes from the stored configuration, or else from the ln density that PyCBC recorded for
each sample. That density is over the sampled parameters, so a known prior p matches it if

    ln recorded - ln [p(m1, m2 | d) p(d) |d(m1, m2, d) / d(sampled)| p(spins) x isotropic angles]

is the same for all samples. Failing both, the usual prior for the sampled parameters is assumed.

A waveform's `doubt` is the reason why the event's phase cannot be used.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from lensscan.catalog.readers.containers import (
    SampleFile,
    children,
    column_names,
    member,
    number,
    read_columns,
    text,
    texts,
    with_fixed_parameters,
)
from lensscan.catalog.readers.likelihood import with_likelihood
from lensscan.catalog.readers.prior_syntax import ParsedPrior, PriorsByParameter, as_number
from lensscan.catalog.readers.stated_priors import (
    Term,
    compared_rows,
    matching_terms,
    spin_terms,
    with_stated_priors,
)
from lensscan.catalog.readers.waveform_options import with_pycbc_options
from lensscan.catalog.samples.columns import (
    DETECTOR_TIMES,
    MASS_SCALES,
    Columns,
    Remarks,
    read_valid_columns,
    select_columns,
    standard_name,
)
from lensscan.catalog.samples.parameters import detector_masses, luminosity_distance
from lensscan.catalog.samples.priors import PRIOR_NAMES, distance_density, mass_density
from lensscan.catalog.samples.raw import RawSamples, Waveform, check_columns, without_rows_out_of_range
from lensscan.catalog.samples.weights import without_weights
from lensscan.errors import InputError
from lensscan.model.cosmology import PLANCK15
from lensscan.model.numerics import Array
from lensscan.model.posterior import chirp_mass_of

_SOURCE_MASSES = {f"{name}_source" for name in MASS_SCALES}
_SECTION = re.compile(r"\[prior-([\w+]+)\]\n((?:[\w-]+ ?=.*\n|\n)*)")
_KINDS = {  # PyCBC's distributions as bilby's classes
    "uniform": "Uniform",
    "uniform_angle": "Uniform",
    "sin_angle": "Sine",
    "cos_angle": "Cosine",
    "uniform_log10": "LogUniform",
    "uniform_radius": "PowerLaw",
    "uniform_power_law": "PowerLaw",
    "gaussian": "Gaussian",
    "mchirp_from_uniform_mass1_mass2": "UniformInComponentsChirpMass",
    "q_from_uniform_mass1_mass2": "UniformInComponentsMassRatio",  # the same function of q or of 1 / q
}


_ATTRIBUTES = ("variable_params", "variable_args", "filetype")  # a PyCBC file has at least one
_RELEASE = "-PYCBC-POSTERIOR-"  # in the names of 3-OGC and 4-OGC, whose configurations are published
# The likelihood models that pass a sampled coa_phase to lalsimulation.
_MODELS_WITH_PHASE = (
    "gaussian_noise",
    "relative",
    "relative_time",
    "marginalized_time",
    "marginalized_polarization",
)


def recognises(file: SampleFile) -> bool:
    """Return whether the file was written by PyCBC Inference."""
    return file.is_hdf5 and "samples" in file.hdf5 and any(key in file.hdf5.attrs for key in _ATTRIBUTES)


def read(file: SampleFile, label: str | None) -> RawSamples:
    """Return the samples of a PyCBC posterior file, with their priors and waveform."""
    root, samples = file.hdf5, file.hdf5["samples"]
    names = column_names(samples)
    kind = texts(root.attrs.get("filetype", "posterior_file"))
    if kind != ["posterior_file"] or any(samples[name].ndim > 1 for name in names):
        raise InputError(
            "is a PyCBC sampler's working file, whose points are not yet posterior samples. "
            "Run pycbc_inference_extract_samples on it."
        )
    meanings = _meanings(names, texts(root.attrs.get("remapped_params", ())))
    columns = read_valid_columns(
        meanings,
        lambda selected: read_columns(samples, {key: meanings[name] for key, name in selected.items()}),
        file.select if file.with_snrs else select_columns,
    )
    columns = with_fixed_parameters(columns, texts(root.attrs.get("static_params", ())), root.attrs)
    if "mass_ratio" in columns:  # PyCBC's q is m1 / m2
        columns["inverted_mass_ratio"] = columns.pop("mass_ratio")
    if (log_prior := _log_prior(root)) is not None:
        columns["log_prior"] = log_prior
    frame = f"{text(root.attrs.get('tc_ref_frame'))}_time"
    if "geocent_time" in columns and frame in DETECTOR_TIMES:
        columns[frame] = columns.pop("geocent_time")
    # The extraction resamples a nested sampler's points to equal weights, and copies their logwt along.
    if "logwt" in names:
        columns = without_weights(columns)
    sampled = texts(root.attrs.get("variable_params", root.attrs.get("variable_args", ())))
    raw = RawSamples(
        "pycbc",
        _with_distance(check_columns(columns)),
        tuple(names),
        waveform=_waveform(root.attrs, sampled),
        trigger_time=number(root.attrs.get("trigger_time")) or number(root.attrs.get("tc")),
    )
    raw = without_rows_out_of_range(with_likelihood(raw, [], [dict(root.attrs)]) if file.with_snrs else raw)
    return _with_priors(raw, sampled, _configuration(root), is_release=_RELEASE in file.path.name)


def _waveform(attributes: Mapping[str, Any], sampled: list[str]) -> Waveform:
    """Return the waveform, with a doubt unless the phase was sampled and passed to lalsimulation.

    A phase that was drawn afterwards does not turn the spins with it, so it has another meaning.
    """
    doubt = ""
    if text(attributes.get("model")) not in _MODELS_WITH_PHASE or "coa_phase" not in sampled:
        doubt = "PyCBC's likelihood marginalised over it, or is not known to pass it to lalsimulation."
    waveform = Waveform(text(attributes.get("approximant")), number(attributes.get("f_ref")), doubt)
    return with_pycbc_options(waveform, attributes)


def _with_distance(columns: Columns) -> Columns:
    """Return the columns with a luminosity distance, if they have only a chirp distance.

    The chirp distance is that at which two stars of 1.4 Msun would be as loud as the source.
    """
    if "chirp_distance" not in columns or "luminosity_distance" in columns:
        return columns
    if not columns.keys() & set(MASS_SCALES):  # the scaling is with the detector-frame mass
        return columns
    first, second, _ = detector_masses(columns, columns["chirp_distance"], PLANCK15, Remarks())
    scale = (chirp_mass_of(first, second) / (1.4 * 2**-0.2)) ** (5 / 6)
    return columns | {"luminosity_distance": columns["chirp_distance"] * scale}


def _configuration(root: Any) -> str:
    """Return the text of the latest stored configuration, or "".

    PyCBC stores it as a pickle, which is searched here as plain bytes and is never loaded.
    """
    versions = [name for name in children(member(root, "config_file")) if name.isdecimal()]
    if not versions:
        return ""
    return read_columns(root["config_file"], {"": max(versions, key=int)})[""].tobytes().decode("latin-1")


def _meanings(names: list[str], remapped: list[str]) -> dict[str, str]:
    """Return each column's name, keyed by a name that shows its frame.

    2-OGC's mass1 is srcmass1 renamed, so its key is mass_1_source. `remapped` alternates expressions with the
    names that they were given.
    """
    expressions = dict(zip(remapped[1::2], remapped[::2], strict=True))
    meanings = {}
    for name in names:
        standard, expression = standard_name(name), expressions.get(name, name)
        if standard in MASS_SCALES and _is_source_frame(name, expression):
            meanings[f"{standard}_source"] = name
        else:
            meanings.setdefault(name, name)
    return meanings


def _is_source_frame(name: str, expression: str) -> bool:
    """Return whether an expression gives a source-frame mass, by the factors of 1 + z in its text.

    The expression is never evaluated.
    """
    formula = expression.replace(" ", "")
    from_source = "src" in formula
    if not re.search("redshift|distance|volume", formula):
        return from_source
    one_plus_z = r"\((1\.?0*\+redshift[\w()]*|redshift[\w()]*\+1\.?0*)\)"
    if from_source and re.fullmatch(rf"[\w(),]+\*{one_plus_z}|{one_plus_z}\*[\w(),]+", formula):
        return False
    if not from_source and re.fullmatch(rf"[\w(),]+/{one_plus_z}", formula):
        return True
    raise InputError(
        f"{name} was made as {expression!r}, which leaves its frame unclear. "
        "Extract the samples again with the sampled masses under their own names."
    )


def _log_prior(root: Any) -> Array | None:
    """Return the recorded ln prior density over the variable parameters, or None if there is none."""
    for group, name in (("samples", "logprior"), ("likelihood_stats", "prior")):
        if member(root, group, name) is not None:
            present = {each: each for each in (name, "logjacobian") if member(root, group, each) is not None}
            record = read_columns(root[group], present)
            return record[name] - record.get("logjacobian", 0)
    return None


def _with_priors(raw: RawSamples, sampled: list[str], configuration: str, *, is_release: bool) -> RawSamples:
    """Return the samples with the priors of the configuration, of the recorded density, or by default.

    `sampled` names the parameters that PyCBC varied. The defaults are known to hold if `is_release` is true.
    """
    if described := _configured(configuration):
        return with_stated_priors(raw, described)
    parameters = {standard_name(name) or name for name in sampled}
    usual = {"distance_prior": "comoving-volume"} if "comoving_volume" in parameters else {}
    if parameters & _SOURCE_MASSES:
        usual["mass_prior"] = "flat-source"
    if parameters >= {"a_1", "a_2", "tilt_1", "tilt_2"}:
        usual["spin_prior"] = "isotropic"
    elif parameters >= {"spin_1z", "spin_2z"} and "spin_1x" not in parameters:
        usual["spin_prior"] = "flat-aligned"
    if "log_prior" in raw.columns:
        if match := _match_record(raw, parameters, usual):
            distance, mass, spins = match
            return with_stated_priors(
                raw.with_priors("file", distance_prior=distance, mass_prior=mass), spins
            )
        raw = raw.with_notice(
            "The prior density that PyCBC recorded matches no known prior (calibration parameters can "
            "cause this). Check the priors shown for the event, and correct them in a manifest."
        )
    return raw.with_priors("convention" if is_release else "assumed", **usual)


def _configured(configuration: str) -> PriorsByParameter:
    """Return the priors in the sections [prior-NAME] and [prior-NAME+NAME], by standard name."""
    described = {}
    for heading, body in _SECTION.findall(configuration + "\n"):
        options = {key: value.strip() for key, value in re.findall(r"([\w-]+) ?=(.*)", body)}
        for name in heading.split("+"):
            key = "inverted_mass_ratio" if name == "q" else standard_name(name) or name
            described[key] = _distribution(name, options)
    return described


def _distribution(name: str, options: dict[str, str]) -> ParsedPrior:
    """Return one parameter's prior in bilby's terms, from the options of its section."""

    def option(key: str) -> Any:
        return as_number(options.get(key, ""))

    family = options.get("name", "unreadable")
    if family == "uniform_sky":
        return ParsedPrior("Cosine" if name == "dec" else "Uniform", {})
    if family == "uniform_solidangle":
        if name != options.get("polar-angle"):
            return ParsedPrior("Uniform", {})
        family = "sin_angle"
    bounds = {"minimum": option(f"min-{name}"), "maximum": option(f"max-{name}")}
    dimensions = 3 if family == "uniform_radius" else option("dim")
    shape = {
        "alpha": dimensions and dimensions - 1.0,
        "mu": option(f"{name}_mean") or 0.0,
        "sigma": abs(option(f"{name}_var") or 1.0) ** 0.5,
    }
    return ParsedPrior(_KINDS.get(family, family[:80]), bounds | shape)


def _match_record(raw: RawSamples, parameters: set[str], usual: dict[str, str]) -> list[Any] | None:
    """Return the distance, mass and spin priors that match the recorded density, or None."""
    columns, cosmology = raw.columns, raw.cosmology
    distance = luminosity_distance(columns, cosmology, Remarks())
    first, second, _ = detector_masses(columns, distance, cosmology, Remarks())
    rows = compared_rows(len(distance))
    first, second, distance = first[rows], second[rows], distance[rows]
    columns = {name: values[rows] for name, values in columns.items()}
    jacobian = _jacobian(raw, parameters, first, second, distance)
    if jacobian is None:
        return None
    masses = np.maximum(first, second), np.minimum(first, second)

    def names(kind: str) -> list[str]:
        return sorted(PRIOR_NAMES[kind], key=lambda name: name != usual.get(kind))

    with np.errstate(all="ignore"):  # bad angles match nothing here, and are named when they are converted
        rest = columns["log_prior"] - np.log(jacobian)
        for angle in parameters & columns.keys() & {"iota", "dec"}:
            rest = rest - np.log(np.cos(columns[angle]) if angle == "dec" else np.sin(columns[angle]))
        by_distance: list[Term] = [
            (name, np.log(distance_density(name, distance, cosmology))) for name in names("distance_prior")
        ]
        by_mass: list[Term] = [
            (name, np.log(mass_density(name, *masses, distance, cosmology))) for name in names("mass_prior")
        ]
        spins = columns if "spin_prior" in usual else {}
        by_spin = spin_terms(spins, precessing=usual.get("spin_prior") == "isotropic")
    return matching_terms(rest, by_distance, by_mass, by_spin)


def _jacobian(
    raw: RawSamples, parameters: set[str], first: Array, second: Array, distance: Array
) -> Array | None:
    """Return |d(m1, m2, d) / d(sampled)| for each sample, or None for coordinates that are not known."""
    one_plus_z = 1 + raw.cosmology.redshift(distance)
    chirp_q = second**2 / chirp_mass_of(first, second)  # for q = m1 / m2
    mass_jacobians = {
        ("mass_1", "mass_2"): np.ones_like(first),
        ("mass_1_source", "mass_2_source"): one_plus_z**2,
        ("chirp_mass", "mass_ratio"): chirp_q,
        ("chirp_mass_source", "mass_ratio"): chirp_q * one_plus_z,
    }
    jacobian = next((value for names, value in mass_jacobians.items() if parameters >= set(names)), None)
    if jacobian is None or "luminosity_distance" in parameters:
        return jacobian
    if "comoving_volume" in parameters:
        return jacobian / distance_density("comoving-volume", distance, raw.cosmology)
    return None
