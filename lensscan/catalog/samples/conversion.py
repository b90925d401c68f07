"""Convert a reader's columns into a posterior under the reference prior.

Each sample's weight is

    the file's own weight x reference prior / sampling prior,

where the reference prior is flat in detector-frame masses, grows as the distance squared, and is isotropic in
the angles. Its spins are isotropic too, with magnitudes uniform up to 0.99. The sampling prior comes from the
manifest, or else from the file. If neither gives one, it is assumed to be the reference prior.
"""

import dataclasses
import functools
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lensscan.catalog.manifest.entry import EventEntry
from lensscan.catalog.samples import priors
from lensscan.catalog.samples.columns import Columns, Remarks
from lensscan.catalog.samples.parameters import (
    Masses,
    Spins,
    detector_masses,
    inclination_cosine,
    luminosity_distance,
    sampled_spins,
    sky_position,
)
from lensscan.catalog.samples.phases import phase_samples, stated_waveform
from lensscan.catalog.samples.raw import RawSamples, StatedPrior, Waveform, check_posterior, check_support
from lensscan.catalog.samples.skymap import SkyDraws, draw_from_map
from lensscan.catalog.samples.times import event_time
from lensscan.catalog.samples.weights import sample_weight
from lensscan.model.numerics import Array
from lensscan.model.posterior import Posterior

# If both aligned spins are smaller than this in every sample, the prior must have been narrow, since no
# signal measures both that well. The low-spin priors of LIGO, Virgo and KAGRA end at 0.05.
_LOW_SPIN = 0.1


class Conversion(NamedTuple):
    """A converted posterior, with the time, the frame, the priors and the waveform that it was read with."""

    posterior: Posterior
    gps: float
    mass_frame: str
    priors: dict[str, StatedPrior]  # those that were divided out, by manifest column
    waveform: Waveform


def convert_samples(raw: RawSamples, entry: EventEntry, remarks: Remarks) -> Conversion:
    """Return the posterior of a reader's samples, with the heavier body first and weights of mean 1.

    What the entry states overrides the file. Flags and notices are added to `remarks`.
    """
    columns, cosmology = raw.columns, raw.cosmology
    distance = luminosity_distance(columns, cosmology, remarks)
    masses = detector_masses(columns, distance, cosmology, remarks)
    # The samples give the seed, so that an event's draws are always the same, and unlike any other event's.
    seed = zlib.crc32(distance.astype("<f4").tobytes())
    drawn = _sky_from_map(entry.skymap, columns, len(distance), seed, remarks) if entry.skymap else None
    ra, dec = sky_position(raw, seed, remarks) if drawn is None else (drawn.ra, drawn.dec)
    spins = sampled_spins(raw, masses, remarks)
    cos_theta_jn = inclination_cosine(columns, remarks)
    mass_1, mass_2 = np.maximum(masses.first, masses.second), np.minimum(masses.first, masses.second)

    used = _choose_priors(raw, entry, remarks, spins)
    by_distance, by_mass = used["distance_prior"], used["mass_prior"]
    distance_density = by_distance.density or functools.partial(priors.distance_density, by_distance.name)
    mass_density = by_mass.density or functools.partial(priors.mass_density, by_mass.name)
    weight = sample_weight(columns, mass_1, distance, remarks)
    chi_diff = None
    with np.errstate(all="ignore"):  # `check_support` names what goes wrong
        weight *= distance**2 * (1 if raw.angle_weight is None else raw.angle_weight)
        weight /= distance_density(distance, cosmology) * mass_density(mass_1, mass_2, distance, cosmology)
        if spins is not None:
            spin_weight, chi_diff = _weigh_spins(spins, masses, used["spin_prior"], remarks)
            weight *= spin_weight
    kept = check_support(weight)
    posterior = Posterior(
        mass_1=mass_1,
        mass_2=mass_2,
        luminosity_distance=distance,
        ra=ra,
        dec=dec,
        weight=weight / weight[kept].mean(),
        chi_eff=None if spins is None else spins.chi_eff,
        cos_theta_jn=cos_theta_jn,
        chi_diff=chi_diff,
        sky_from_map=drawn is not None,
    )
    if not (is_whole := kept.all()):
        posterior = posterior.take(kept)
    check_posterior(posterior, raw.fuller_file, remarks)

    gps = event_time(entry, raw, None if drawn is None else drawn.gps, remarks)
    waveform = stated_waveform(raw, entry, remarks)
    if (phases := phase_samples(columns, masses, waveform, gps, remarks)) is not None:
        posterior = dataclasses.replace(posterior, phases=phases if is_whole else phases.take(kept))
    return Conversion(posterior, gps, masses.frame_in_file, used, waveform)


def _weigh_spins(
    spins: Spins, masses: Masses, prior: StatedPrior, remarks: Remarks
) -> tuple[Array, Array | None]:
    """Return the spins' factor in the weights, and chi_diff, each [sample].

    The factor is the spins' reference prior over their sampling prior. It is one if the sampling prior is
    flagged as narrow, unless a manifest states it.

    chi_diff is half the heavier body's aligned spin less half the lighter's. It is None if the weight holds
    for chi_eff alone.
    """
    ratio = masses.second / masses.first
    if "narrow_spin_prior" in remarks.flags and prior.source != "manifest":
        return np.ones_like(ratio), None
    if spins.aligned is not None:
        weight = priors.aligned_weight(prior, spins.aligned, ratio)
        if weight is not None:
            return weight, np.where(ratio > 1, -1, 1) * (spins.aligned[0] - spins.aligned[1]) / 2
    return priors.chi_eff_weight(prior, spins.chi_eff, np.minimum(ratio, 1 / ratio)), None


def _sky_from_map(file: str, columns: Columns, count: int, seed: int, remarks: Remarks) -> SkyDraws:
    """Return `count` sky positions drawn from a FITS map, and note that in the remarks."""
    drawn = draw_from_map(Path(file), count, np.random.default_rng(seed))
    remarks.flags.append("sky_from_map")
    if "ra" in columns:
        remarks.notices.append("The manifest's sky map overrides the samples' own sky positions.")
    if abs(drawn.total - 1) > 0.02:
        remarks.notices.append("The sky map's probability does not add up to 1, and is rescaled.")
    return drawn


def _choose_priors(
    raw: RawSamples, entry: EventEntry, remarks: Remarks, spins: Spins | None
) -> dict[str, StatedPrior]:
    """Return each kind of sampling prior: the manifest's, else the file's, else the reference prior."""
    if spins is not None:
        raw = _with_usable_spin_prior(raw, spins, remarks, is_stated=entry.spin_prior is not None)
    used = {}
    for kind, names in priors.PRIOR_NAMES.items():
        if kind == "spin_prior" and spins is None:
            continue
        stated, found = getattr(entry, kind), getattr(raw, kind)
        if stated is None:
            used[kind] = found or StatedPrior(names[0], "assumed")
            continue
        used[kind] = StatedPrior(priors.prior_name(kind, stated), "manifest")
        if found is not None and found.name != used[kind].name:
            remarks.notices.append(f"The manifest's {kind} {stated} overrides the file's {found.name}.")
    unknown = [kind for kind, prior in used.items() if prior.source == "assumed"] + ["angles"]
    if doubts := [raw.doubts[kind] for kind in unknown if kind in raw.doubts]:
        remarks.flags.append("prior_not_understood")
        remarks.notices.append(
            f"The file's prior {' '.join(doubts)} cannot be divided out, so the reference prior is assumed "
            "in its place. Name the most similar built-in prior in a manifest, or save the samples as a "
            "table with a weight column."
        )
    if assumed := [f"{kind} = {prior.name}" for kind, prior in used.items() if prior.source == "assumed"]:
        where = "manifest columns" if entry.samples is None else "a DataFrame's attrs"
        remarks.notices.append(
            f"Assumed {', '.join(assumed)}. State sampling priors in {where} of these names."
        )
    return used


def _with_usable_spin_prior(
    raw: RawSamples, spins: Spins, remarks: Remarks, *, is_stated: bool
) -> RawSamples:
    """Return the samples without their spin prior, if it needs spin components that the file lacks.

    Also flag spins that are all so small that their prior must have been narrow, whatever the file states.
    """
    prior = raw.spin_prior
    if spins.aligned is not None:
        has_limits = is_stated or (prior is not None and prior.aligned_density is not None)
        if not has_limits and np.abs(spins.aligned).max() < _LOW_SPIN:
            remarks.flags.append("narrow_spin_prior")
        return raw
    if prior is None or prior.density is not None or prior.name in priors.PRIOR_NAMES["spin_prior"]:
        return raw
    if "narrow_spin_prior" in remarks.flags:
        return raw
    return dataclasses.replace(raw, spin_prior=None, doubts=raw.doubts | {"spin_prior": prior.name})
