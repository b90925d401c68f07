"""Find the sampling prior from what a file states: priors in bilby's terms, or a recorded density.

Some samplers record only the prior's ln density at each sample. That is a sum of terms, one for each
kind of parameter. The prior is found by trying combinations of known terms, until their sum differs from the
recorded value by one constant, the normalisation, in all samples.
"""

import dataclasses
import functools
import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lensscan.catalog.readers.containers import member, text, texts
from lensscan.catalog.readers.prior_densities import MASS_KEYS, SPIN_KEYS, both_bodies, mass_prior, spin_prior
from lensscan.catalog.readers.prior_syntax import (
    ParsedPrior,
    PriorsByParameter,
    as_number,
    listed,
    parse_prior,
)
from lensscan.catalog.samples.columns import Columns
from lensscan.catalog.samples.raw import RawSamples, StatedPrior, without_rows_out_of_range
from lensscan.model.cosmology import Cosmology
from lensscan.model.numerics import Array
from lensscan.model.posterior import REFERENCE_MAX_SPIN

_DISTANCE_KEYS = ("luminosity_distance", "redshift", "comoving_distance", "comoving_volume", "chirp_distance")
_NAMED_DISTANCES = {
    "UniformSourceFrame": "source-frame",
    "UniformComovingVolume": "comoving-volume",
    "Uniform(comoving_volume)": "comoving-volume",
    "PowerLaw(2)(comoving_distance)": "comoving-volume",
    "PowerLaw(2)(luminosity_distance)": "euclidean",
    "PowerLaw(0)(luminosity_distance)": "uniform",
    "Uniform(luminosity_distance)": "uniform",
    "PowerLaw(-1)(luminosity_distance)": "log-uniform",
    "LogUniform(luminosity_distance)": "log-uniform",
}
# The prior of each angle that makes the sky position and the orientation isotropic.
_ISOTROPIC = {
    **dict.fromkeys(("theta_jn", "iota", "zenith"), "Sine"),
    **dict.fromkeys(("cos_theta_jn", "cos_iota", "sin_dec", "ra", "azimuth"), "Uniform"),
    **dict.fromkeys(("psi", "phase", "delta_phase"), "Uniform"),
    "dec": "Cosine",
}
# How to get an angle from its cosine, or the reverse, for files that keep only the other one.
_FROM_OTHER_FORM: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "theta_jn": ("cos_theta_jn", np.arccos),
    "cos_theta_jn": ("theta_jn", np.cos),
    "iota": ("cos_iota", np.arccos),
    "cos_iota": ("iota", np.cos),
}

Term = tuple[Any, Array | float]  # a candidate prior, and its ln density at each sample

_LARGEST_SCATTER = 0.01  # in ln density; PyCBC's numerical Jacobians leave about 0.001
_MOST_ROWS = 1000  # that are compared, to bound the time
_USUAL_LIMITS = (0.99, 1.0, 0.9, 0.89, 0.8, 0.05)  # of the spins, in published analyses


def with_stated_priors(raw: RawSamples, descriptions: Mapping[str, Any]) -> RawSamples:
    """Return the samples with the priors that these descriptions, by parameter, amount to.

    A kind of prior that is not described stays as it is. One that is not understood is named in `doubts`,
    from which the user is later warned.
    """
    raw = without_rows_out_of_range(raw)  # the priors are evaluated at the samples
    described = {key: parse_prior(prior) for key, prior in descriptions.items() if not key.startswith("__")}
    constraints, fixed = (
        {key: prior for key, prior in described.items() if prior.kind == kind}
        for kind in ("Constraint", "DeltaFunction")
    )
    sampled = {key: prior for key, prior in described.items() if key not in constraints | fixed}
    if given := _among(sampled, _DISTANCE_KEYS):
        raw = _with_distance_prior(raw, given)
    if given := _among(sampled, MASS_KEYS):
        raw = _with_prior(raw, "mass_prior", mass_prior(given, _among(constraints, MASS_KEYS), raw), given)
    if given := _among(sampled, SPIN_KEYS):
        raw = _with_spin_prior(raw, given, fixed, _among(constraints, SPIN_KEYS))
    odd = {key: prior for key, prior in _among(sampled, _ISOTROPIC).items() if prior.kind != _ISOTROPIC[key]}
    return _with_angle_priors(raw, odd)


def _among(priors: PriorsByParameter, keys: Any) -> PriorsByParameter:
    return {key: priors[key] for key in keys if key in priors}


def _with_prior(
    raw: RawSamples, kind: str, prior: StatedPrior | None, given: PriorsByParameter
) -> RawSamples:
    """Return the samples with this prior, or, if it is None, with `given` noted as not understood."""
    change: dict[str, Any] = {kind: prior, "doubts": raw.doubts | ({} if prior else {kind: listed(given)})}
    return dataclasses.replace(raw, **change)


def _with_distance_prior(raw: RawSamples, given: PriorsByParameter) -> RawSamples:
    """Return the samples with the distance prior and the cosmology that these priors state."""
    (key, prior), *others = given.items()
    raw = dataclasses.replace(raw, cosmology=prior.cosmology or raw.cosmology)
    found = None
    if name := _NAMED_DISTANCES.get(prior.kind) or _NAMED_DISTANCES.get(listed(given)):
        found = StatedPrior(name, "file")
        if prior.kind in _NAMED_DISTANCES and prior.cosmology is None:
            raw = raw.with_notice(
                "The distance prior's cosmology is not known here, so "
                f"H0 = {raw.cosmology.H0:g}, Om = {raw.cosmology.Om0:g} is used."
            )
    elif prior.has_density and key != "chirp_distance":  # whose density involves the masses
        found = StatedPrior(listed(given), "file", functools.partial(_distance_density, key, prior))
    return _with_prior(raw, "distance_prior", None if others else found, given)


def _distance_density(key: str, prior: ParsedPrior, distance: Array, cosmology: Cosmology) -> Array:
    """Return p(d) at luminosity distances in Mpc, from a prior on the parameter named `key`."""
    if key == "luminosity_distance":
        return prior.density(distance)
    redshift = cosmology.redshift(distance)
    comoving, volume_slope = distance / (1 + redshift), cosmology.comoving_volume_slope(redshift)
    values, slope = {
        "redshift": (redshift, 1),
        "comoving_distance": (comoving, volume_slope / comoving**2),
        "comoving_volume": (4 / 3 * np.pi * comoving**3, volume_slope),
    }[key]
    return prior.density(values) * slope / cosmology.luminosity_distance_slope(redshift)


def _with_spin_prior(
    raw: RawSamples, given: PriorsByParameter, fixed: PriorsByParameter, constraints: PriorsByParameter
) -> RawSamples:
    """Return the samples with the prior of the aligned spins, and any flag or notice about its range."""
    # A constraint on chi_eff only removes samples. One on a magnitude or on the in-plane spin chi_p changes
    # the density of the aligned components, so the prior then counts as not understood.
    cuts = {
        key: prior
        for key, prior in constraints.items()
        if key.startswith(("a_", "chi_p"))
        and (prior.bounds()[0] > 0 or prior.bounds()[1] < REFERENCE_MAX_SPIN)
    }
    found = None if cuts else spin_prior(given, fixed)
    if found and found.is_narrow:
        raw = dataclasses.replace(raw, flags=(*raw.flags, "narrow_spin_prior"))
    if found and found.is_one_sided:
        raw = raw.with_notice(
            "The prior allowed only one sign of a spin's component along the orbital angular momentum. "
            "Reweighting cannot supply the missing samples of the other sign."
        )
    return _with_prior(raw, "spin_prior", found.stated if found else None, given | cuts)


def _with_angle_priors(raw: RawSamples, odd: PriorsByParameter) -> RawSamples:
    """Return the samples with weights that make these priors on angles isotropic."""
    angles = {key: _angle(raw.columns, key) for key, prior in odd.items() if prior.has_density}
    known = {key: values for key, values in angles.items() if values is not None}
    if unknown := {key: prior for key, prior in odd.items() if key not in known}:
        raw = dataclasses.replace(raw, doubts=raw.doubts | {"angles": listed(unknown)})
    if not known:
        return raw
    with np.errstate(all="ignore"):  # bad angles are named when they are converted
        ratios = [
            ParsedPrior(_ISOTROPIC[key], {}).density(x) / odd[key].density(x) for key, x in known.items()
        ]
    raw = dataclasses.replace(raw, angle_weight=np.prod(ratios, axis=0))
    return raw.with_notice(f"The prior {listed(_among(odd, known))} is reweighted to isotropy.")


def _angle(columns: Columns, key: str) -> Array | None:
    """Return the column of an angle or of its cosine, converted from the other if need be, or None."""
    if key in columns:
        return columns[key].astype(float)
    other, convert = _FROM_OTHER_FORM.get(key, ("", np.asarray))
    with np.errstate(invalid="ignore"):
        return convert(columns[other].astype(float)) if other in columns else None


def compared_rows(count: int) -> slice:
    """Return the rows, of so many, that `matching_terms` compares. A reader may leave out the others."""
    return slice(None, None, max(count - 1, 0) // _MOST_ROWS + 1)


def matching_terms(record: Array, *kinds: Sequence[Term]) -> list[Any] | None:
    """Return the candidate of each kind whose ln densities add up to `record` [sample], or None.

    `record` is the ln prior density that the sampler saved, and the sum may differ from it by a constant.
    Several combinations can match, as for a nearby event. So that of each kind's first candidate is preferred
    if it matches, and otherwise the one that matches best is returned.
    """
    rows, choices = compared_rows(len(record)), list(itertools.product(*kinds))

    def scatter(choice: Sequence[Term]) -> float:
        with np.errstate(all="ignore"):
            rest = record[rows] - sum(np.broadcast_to(term, record.shape)[rows] for _, term in choice)
            return float(np.nan_to_num(np.std(rest), nan=np.inf))

    best = choices[0] if scatter(choices[0]) < _LARGEST_SCATTER else min(choices, key=scatter)
    return [meaning for meaning, _ in best] if scatter(best) < _LARGEST_SCATTER else None


def spin_terms(columns: Columns, *, precessing: bool) -> list[Term]:
    """Return the usual spin priors as candidates for `matching_terms`.

    Their densities are over the spins' magnitudes and tilts if `precessing` is true, and otherwise over the
    aligned components.
    """
    if precessing and columns.keys() >= {"a_1", "a_2"}:
        by_tilt = np.log(_tilt_sine(columns, "1") * _tilt_sine(columns, "2"))
        by_size = 2 * np.log(columns["a_1"] * columns["a_2"])
        return [
            (both_bodies(a="Uniform(0, 0.99)", tilt="Sine()"), by_tilt),
            (both_bodies(a="PowerLaw(2, 0, 1)", tilt="Sine()"), by_tilt + by_size),
        ]
    if precessing or not columns.keys() >= {"spin_1z", "spin_2z"}:
        return [({}, 0.0)]
    spins = np.abs([columns["spin_1z"], columns["spin_2z"]])
    terms: list[Term] = [(both_bodies(chi="Uniform(-0.99, 0.99)"), 0.0)]
    for limit in _USUAL_LIMITS:
        for size, density in (("Uniform(0", -np.log(spins / limit)), ("PowerLaw(2, 0", limit**2 - spins**2)):
            terms.append((both_bodies(chi=f"AlignedSpin({size}, {limit}))"), np.log(density).sum(axis=0)))
    return terms


def _tilt_sine(columns: Columns, body: str) -> Array:
    """Return the sine of one body's tilt, from the tilt, its cosine or the aligned component."""
    if f"tilt_{body}" in columns:
        return np.sin(columns[f"tilt_{body}"])
    cosine = columns.get(f"cos_tilt_{body}", columns.get(f"spin_{body}z", np.nan) / columns[f"a_{body}"])
    return np.sqrt(1 - cosine**2)


def hdf5_priors(root: Any) -> dict[str, Any]:
    """Return each parameter's prior under an HDF5 file's `priors`, as text or as bilby's JSON object."""
    node = member(root, "priors")
    priors = _content(root.attrs.get("priors") if node is None else node)
    if not isinstance(priors, dict):
        return {}
    return {key: _unwrapped(key, prior) for key, prior in priors.items()}


def _content(node: Any) -> Any:
    """Return a group with its attributes as a dictionary, several values as a list, and JSON parsed."""
    if isinstance(node, Mapping):
        entries = dict(getattr(node, "attrs", {})) | {name: member(node, name) for name in node}
        # The names in capitals are PyTables' own attributes, and `samples` are draws from the prior.
        ignored = ("samples", "CLASS", "TITLE", "VERSION")
        return {name: _content(entry) for name, entry in entries.items() if name not in ignored}
    if getattr(node, "size", 1) > 1 and node.dtype.kind in "fiu":
        return [as_number(item) for item in texts(node)]
    return json.loads(text(node)) if text(node).startswith('{"') else text(node)


def _unwrapped(key: str, prior: Any) -> Any:
    """Return the text of a group that holds nothing else, or that holds it under the parameter's name."""
    if not isinstance(prior, dict) or "__name__" in prior:
        return prior
    return next(iter(prior.values())) if len(prior) == 1 else prior.get(key, "")
