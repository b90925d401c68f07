"""From a reader's columns to a posterior under the reference prior."""

from typing import NamedTuple

import numpy as np

from lensscan.catalog import priors
from lensscan.catalog.angles import inclination_cosine, sky_position
from lensscan.catalog.distances import luminosity_distance
from lensscan.catalog.entry import EventEntry
from lensscan.catalog.masses import detector_masses
from lensscan.catalog.raw import Columns, RawSamples, Remarks, StatedPrior
from lensscan.catalog.spins import effective_spin
from lensscan.catalog.validation import bounded, check_posterior
from lensscan.errors import InputError
from lensscan.model.arrays import Array
from lensscan.model.posterior import Posterior

_LARGEST = float(np.finfo(float).max) / 2


class Conversion(NamedTuple):
    posterior: Posterior
    mass_frame: str
    priors: dict[str, StatedPrior]  # those that were divided out, by manifest column


def convert_samples(raw: RawSamples, entry: EventEntry, remarks: Remarks) -> Conversion:
    columns, cosmology = raw.columns, raw.cosmology
    distance = luminosity_distance(columns, cosmology, remarks)
    masses = detector_masses(columns, distance, cosmology, remarks)
    ra, dec = sky_position(columns)
    chi_eff = effective_spin(columns, masses, remarks)
    cos_theta_jn = inclination_cosine(columns, remarks)
    mass_1, mass_2 = np.maximum(masses.first, masses.second), np.minimum(masses.first, masses.second)

    used = _choose_priors(raw, entry, remarks, has_spin=chi_eff is not None)
    weight = _sample_weight(columns, len(distance)) * distance**2
    weight /= priors.distance_density(used["distance_prior"].name, distance, cosmology)
    weight /= priors.mass_density(used["mass_prior"].name, mass_1, mass_2, distance, cosmology)
    if chi_eff is not None:
        weight *= priors.spin_weight(used["spin_prior"].name, chi_eff, mass_2 / mass_1)

    kept = weight > 0
    if not kept.any():
        raise InputError("every sample has zero weight. Check the weight column and the stated priors.")
    posterior = Posterior(
        mass_1=mass_1[kept],
        mass_2=mass_2[kept],
        luminosity_distance=distance[kept],
        ra=ra[kept],
        dec=dec[kept],
        weight=weight[kept] / weight[kept].mean(),
        chi_eff=None if chi_eff is None else chi_eff[kept],
        cos_theta_jn=None if cos_theta_jn is None else cos_theta_jn[kept],
    )
    check_posterior(posterior)
    return Conversion(posterior, masses.frame_in_file, used)


def _choose_priors(
    raw: RawSamples, entry: EventEntry, remarks: Remarks, *, has_spin: bool
) -> dict[str, StatedPrior]:
    """The manifest's word, else the file's, else the reference prior with a notice."""
    used = {}
    for kind, names in priors.PRIOR_NAMES.items():
        if kind == "spin_prior" and not has_spin:
            continue
        stated, found = getattr(entry, kind), getattr(raw, kind)
        if stated is None:
            used[kind] = found or StatedPrior(names[0], "assumed")
            continue
        used[kind] = StatedPrior(priors.prior_name(kind, stated), "manifest")
        if found is not None and found.name != used[kind].name:
            remarks.notices.append(f"The manifest's {kind} {stated} overrides the file's {found.name}.")
    if assumed := [f"{kind} = {prior.name}" for kind, prior in used.items() if prior.source == "assumed"]:
        remarks.notices.append(
            f"Assumed {', '.join(assumed)}. State sampling priors in manifest columns of these names."
        )
    return used


def _sample_weight(columns: Columns, count: int) -> Array:
    """The file's own weights, scaled to at most 1."""
    remedy = "Correct or remove those rows."
    if "weight" in columns:
        weight = np.asarray(columns["weight"], dtype=float)
        scale = np.abs(weight[np.isfinite(weight)]).max(initial=0) or 1
        if (weight < 0).any():
            raise InputError("has negative weights. If they are logs, name the column log_weight.")
        return bounded({"weight": weight / scale}, "weight", 0, 1, remedy)
    if "log_weight" in columns:
        floored = {"log_weight": np.maximum(columns["log_weight"].astype(float), -_LARGEST)}
        log_weight = bounded(floored, "log_weight", -_LARGEST, _LARGEST, remedy)
        return np.exp(log_weight - log_weight.max())
    return np.ones(count)
