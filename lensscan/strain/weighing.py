"""The paper's second step: weigh the runs by a model's populations, and by its selection.

Several evidences can come from one run. Each therefore remembers what every source of the run contributes to
it, so that the errors which they have in common cancel.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

import lensscan
from lensscan.cache.selection import selection_values
from lensscan.errors import InputError
from lensscan.model.numerics import LN_10, Array
from lensscan.model.population.sources import Population
from lensscan.model.posterior import REFERENCE_MASS_DENSITY, ImageSamples
from lensscan.model.selection.fractions import Estimate, images_beta
from lensscan.model.selection.grid import SelectionGrid
from lensscan.statistics.joint_posterior import SourceDraws, draw_source, intervals
from lensscan.statistics.sky_map import SkyMap, sky_map_of_samples
from lensscan.strain.config import TYPE_NAMES
from lensscan.strain.runs import JOINT, FirstStep, Run, alone

_DRAWS = 10_000
_FEW_SAMPLES = 50  # effective ones; with fewer, a few large weights can hide
# In log10 C. It is three times the sampling error that a store's pairs aim for.
_LARGE_DATA_ERROR = 0.1
_ROUGH_WAY = 0.5  # the error in ln Z of an estimate from one image's samples that rests on four of them
_FROM_THE_STRAIN = ("a_", "tilt_", "phi_", "phase", "psi", "geocent_time_", "image_type_", "matched_", "log_")


class Evidence(NamedTuple):
    """An evidence under a population."""

    log: float  # natural, against noise; -inf where the population supports no sample
    fractions: Mapping[str, Array]  # by run: the part of the evidence that each of its points carries

    @property
    def effective_samples(self) -> float:
        """The number of independent sources that it rests on."""
        return 1 / sum(float(part @ part) for part in self.fractions.values()) if self.fractions else 0.0


NO_EVIDENCE = Evidence(-np.inf, {})


def unlensed_evidence(name: str, run: Run, population: Population, *, all_types: bool) -> Evidence:
    """Return the evidence of a run that is reweighted to the unlensed population: Eq. (A4) of the paper."""
    columns = run.columns
    distance = columns["luminosity_distance_1"]
    terms = population.unlensed_density(columns["mass_1"], columns["mass_2"], distance)
    terms *= population.spin_ratio(columns["chi_eff"], columns["mass_ratio"])
    terms /= REFERENCE_MASS_DENSITY * distance**2
    if all_types:  # types I and III have the same evidence, and a third of the prior each
        terms *= 1.5 * (columns["image_type_1"] != 2)
    if not terms.any():
        return NO_EVIDENCE
    fractions = np.bincount(run.group, terms) / terms.sum()
    return Evidence(run.summary.log_evidence + float(np.log(terms.mean())), {name: fractions})


def lensed_source(
    name: str, run: Run, population: Population, gps: list[float]
) -> tuple[Evidence, SourceDraws | None]:
    """Return the integral in Eqs. (14) and (35) of the paper, and draws from its integrand."""
    columns, rng = run.columns, np.random.default_rng(0)
    # The runs take all types as equally likely, and the model may not.
    type_probabilities = population.type_probabilities(gps)
    types = tuple(columns[f"image_type_{k + 1}"] - 1 for k in range(len(gps)))
    samples = ImageSamples(
        mass_1=columns["mass_1"],
        mass_2=columns["mass_2"],
        chi_eff=columns["chi_eff"],
        cos_theta_jn=np.cos(columns["theta_jn"]),
        ra=columns["ra"],
        dec=columns["dec"],
        distances=np.array([columns[f"luminosity_distance_{k + 1}"] for k in range(len(gps))]),
        weight=type_probabilities[types] * type_probabilities.size,
    )
    try:
        draws = draw_source(samples, population, _DRAWS, rng, gps=gps)
    except InputError:  # the population supports no sample
        return NO_EVIDENCE, None
    fractions = np.bincount(run.group[draws.indices], minlength=run.group.max() + 1) / _DRAWS
    return Evidence(run.summary.log_evidence + draws.evidence.log_evidence, {name: fractions}), draws


def mix(unlensed: Evidence, lensed: Evidence, fraction: float) -> Evidence:
    """Return (1 - f) Z_unlensed + f Z_lensed."""
    with np.errstate(divide="ignore"):
        logs = np.log([1 - fraction, fraction]) + np.array([unlensed.log, lensed.log])
    if (total := float(np.logaddexp(*logs))) == -np.inf:
        return NO_EVIDENCE
    return Evidence(total, _combined(zip(np.exp(logs - total), (unlensed, lensed), strict=True)))


def log_error(powers: Sequence[tuple[float, Evidence]], runs: Mapping[str, Run]) -> float:
    """Return the error of ln of a product of powers of evidences, from sampling and from the basis."""
    variance = sum(
        part @ part + (part.sum() * runs[name].summary.likelihood_bias) ** 2
        for name, part in _combined(powers).items()
    )
    return float(np.sqrt(variance))


def data_error(powers: Sequence[tuple[float, Evidence]], runs: Mapping[str, Run]) -> float:
    """Return the further error from rebuilt strain and estimated spectra. Much of it cancels in a ratio."""
    shifts = [
        part.sum() * np.array(runs[name].summary.data_shifts)
        for name, part in _combined(powers).items()
        if runs[name].summary.data_shifts
    ]
    return float(np.sqrt(np.mean(np.sum(shifts, axis=0) ** 2))) if shifts else 0.0


def _combined(terms: Iterable[tuple[float, Evidence]]) -> dict[str, Array]:
    fractions: dict[str, Array] = defaultdict(lambda: np.zeros(1))
    for factor, evidence in terms:
        for name, part in evidence.fractions.items():
            fractions[name] = fractions[name] + factor * part
    return dict(fractions)


class Coherence(NamedTuple):
    """The coherence ratio C under a model, and the evidences that it is the ratio of."""

    log10: float
    log10_error: float  # for these data
    log10_data_error: float  # from rebuilding the strain or estimating the spectra
    notices: list[str]
    lensed: Evidence
    unrelated: list[Evidence]
    draws: SourceDraws | None


@dataclass(frozen=True)
class JointResult:
    """All that is written of a joint analysis."""

    record: dict[str, Any]  # as in result.json
    samples: dict[str, Array]  # under the model; under the reference prior if it allows no such source
    sky_maps: dict[str, SkyMap]  # of each image alone
    joint_sky_map: SkyMap


def coherence_of(step: FirstStep, population: Population) -> Coherence:
    """Return C, which is the images' evidence as one lensed source over that as unrelated events."""
    count = len(step.names)
    lensed, draws = lensed_source(JOINT if count > 1 else alone(0), step.joint, population, step.gps)
    unrelated = [_unrelated(step, index, population) for index in range(count)]
    log10 = (lensed.log - sum(one.log for one in unrelated)) / LN_10
    powers = [(1.0, lensed), *((-1.0, one) for one in unrelated)]
    error = log_error(powers, step.runs) / LN_10 if np.isfinite(log10) else np.nan

    notices = [*step.notices, *(notice for run in step.runs.values() for notice in run.summary.notices)]
    notices += _support_notices(step, lensed, unrelated, population.model.name)
    notices += population.model.magnification.notices(count)
    ways = step.joint.summary.ways
    if ways and all(way_error > _ROUGH_WAY for _, way_error in ways):
        notices.append(
            f"{' + '.join(step.names)}: no event's own samples reach the joint posterior, so a part of it "
            "may have been missed. C may then be too low, by more than its error."
        )
    from_data = data_error(powers, step.runs) / LN_10
    if from_data > _LARGE_DATA_ERROR:
        cause = (
            "The noise spectra are estimated from little data. Give longer strain files, or the spectra."
            if step.config.get("data", "strain") == "strain"
            else "The joint posterior lies beyond where the events' data fix their likelihoods."
        )
        notices.append(
            f"{' + '.join(step.names)}: the data leave log10 C uncertain by {from_data:.2f}. {cause}"
        )
    return Coherence(
        float(log10), float(error), from_data, list(dict.fromkeys(notices)), lensed, unrelated, draws
    )


def weigh(step: FirstStep, population: Population, grids: Mapping[str, SelectionGrid]) -> JointResult:
    """Return the whole result under a model. B = C alpha^N / beta is Eq. (17) of the paper, or Eq. (43)."""
    count = len(step.names)
    log10_coherence, error, from_data, notices, lensed, unrelated, draws = coherence_of(step, population)
    alphas, detected = selection_of(step, population, grids)
    # The images' alphas come from the same draws, so their errors add in full.
    selection_error = np.hypot(sum(one.log10_error for one in alphas), detected.log10_error)

    samples = _samples(step, draws)
    sky_maps = {
        name: sky_map_of_samples(step.runs[alone(k)].columns["ra"], step.runs[alone(k)].columns["dec"])
        for k, name in enumerate(step.names)
    }
    joint_sky_map = sky_map_of_samples(samples["ra"], samples["dec"])
    effective = lensed.effective_samples or step.joint.summary.effective_samples
    record = {
        "log10_coherence": log10_coherence,
        "log10_coherence_error": error,
        "log10_coherence_data_error": from_data,
        "log10_bayes_factor": log10_coherence + sum(one.log10 for one in alphas) - detected.log10,
        "log10_bayes_factor_error": float(np.hypot(error, selection_error)),
        **_evidence_record(lensed, step),
        "log10_beta": detected.log10,
        "log10_beta_error": detected.log10_error,
        "effective_samples": effective,
        "sky_area_90": joint_sky_map.area(),
        "image_types": _type_table(samples, count, effective),
        "images": [
            {
                "name": name,
                "gps": step.gps[k],
                "detectors": step.detectors[k],
                "network": step.networks[k].name,
                "snr": float(np.median(step.runs[alone(k)].columns["matched_filter_snr_1"])),
                "sky_area_90": sky_maps[name].area(),
                **_evidence_record(unrelated[k], step),
                "log10_alpha": alphas[k].log10,
                "log10_alpha_error": alphas[k].log10_error,
            }
            for k, name in enumerate(step.names)
        ],
        "parameters": intervals(samples),
        "notices": notices,
        "runs": {name: asdict(run.summary) for name, run in step.runs.items()},
        "model": population.model.model_dump(mode="json"),
        "config": step.config,
        "fingerprint": step.fingerprint,
        "lensscan_version": lensscan.__version__,
    }
    return JointResult(record, samples, sky_maps, joint_sky_map)


def _unrelated(step: FirstStep, index: int, population: Population) -> Evidence:
    """Return an event's evidence if it is unrelated to the others, when it may be lensed by itself.

    The only image of an analysis is set against the unlensed population alone.
    """
    name = alone(index, type_one=alone(index, type_one=True) in step.runs)
    unlensed = unlensed_evidence(name, step.runs[name], population, all_types=name == alone(index))
    if len(step.names) == 1 or population.lone_image_fraction == 0:
        return unlensed
    lone, _ = lensed_source(alone(index), step.runs[alone(index)], population, [step.gps[index]])
    return mix(unlensed, lone, population.lone_image_fraction)


def selection_of(
    step: FirstStep, population: Population, grids: Mapping[str, SelectionGrid]
) -> tuple[list[Estimate], Estimate]:
    """Return each image's alpha, and beta."""
    networks = [network.name for network in step.networks]
    values = selection_values(population, grids)
    if len(networks) == 1:
        return [values.alpha[networks[0]]], values.beta_single[networks[0]]
    alphas = [values.alpha_mixed[network] for network in networks]
    if len(networks) == 2:
        return alphas, values.beta[networks[0], networks[1]]
    return alphas, images_beta(population, [grids[networks[k]] for k in np.argsort(step.gps)])


def _evidence_record(evidence: Evidence, step: FirstStep) -> dict[str, float]:
    error = log_error([(1, evidence)], step.runs) if evidence.fractions else np.nan
    return {"log10_evidence": evidence.log / LN_10, "log10_evidence_error": error / LN_10}


def _samples(step: FirstStep, draws: SourceDraws | None) -> dict[str, Array]:
    columns = step.joint.columns
    if draws is None:
        return {name.replace("luminosity_", "apparent_"): values for name, values in columns.items()}
    rest = {name: values for name, values in columns.items() if name.startswith(_FROM_THE_STRAIN)}
    return draws.columns | {name: values[draws.indices] for name, values in rest.items()}


def _type_table(samples: Mapping[str, Array], count: int, effective: float) -> list[dict[str, Any]]:
    """Return every combination of types, the likeliest first. No error is less than one sample's weight."""
    drawn = np.column_stack([samples[f"image_type_{k + 1}"] for k in range(count)]) - 1
    rows: list[dict[str, Any]] = []
    for kinds in product(range(len(TYPE_NAMES)), repeat=count):
        probability = float(np.all(drawn == kinds, axis=1).mean())
        error = float(np.sqrt((probability * (1 - probability) + 1 / effective) / effective))
        rows.append(
            {"types": [TYPE_NAMES[kind] for kind in kinds], "probability": probability, "error": error}
        )
    return sorted(rows, key=lambda row: row["probability"], reverse=True)


def _support_notices(
    step: FirstStep, lensed: Evidence, unrelated: list[Evidence], model: str
) -> Iterator[str]:
    impossible = [name for name, one in zip(step.names, unrelated, strict=True) if not one.fractions]
    if not lensed.fractions:
        yield (
            f"The model {model} has no lensed source with these masses and distances, so C is "
            f"{'undefined' if impossible else 'zero'}. The samples follow the reference prior instead."
        )
    elif impossible:
        yield (
            f"C is infinite: at the redshift of its apparent distance, every sample of "
            f"{' and of '.join(impossible)} has masses that the model {model} rules out. A lensed source "
            "lies at another redshift, so only lensing explains them, if the model's limits hold."
        )
    for name, evidence in zip(
        [f"{' + '.join(step.names)} as one source", *step.names], [lensed, *unrelated], strict=True
    ):
        if 0 < evidence.effective_samples < _FEW_SAMPLES:
            yield (
                f"The evidence of {name} rests on {evidence.effective_samples:.0f} effective samples under "
                f"the model {model}, and its error may be too small."
                + " Raise sampler.effective_samples."
                * ("sampler" in step.config)
            )
