"""Detected sources with their images, drawn by rejection from a model's population.

An image of magnification mu lies at the apparent distance d / sqrt(mu), by Eq. (3) of the paper. It is
detected if it falls inside a window, and its observed SNR in that network's live detectors is high enough.
Those detectors are drawn by their duty factors, unless the survey's on-times say which they are.

The first detected image of a source arrives uniformly over the windows. In a quad that may be the second or
third to arrive, so each lens is tried once for each such image, every time with another binary.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lensscan.errors import InputError
from lensscan.model.detectors.antenna import draw_directions, sidereal_angle
from lensscan.model.detectors.on_times import NO_LISTS, UNKNOWN, OnTimes, members
from lensscan.model.detectors.times import Window, window_spans
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.numerics import Array
from lensscan.model.population.definition import Detection
from lensscan.model.population.sources import Population
from lensscan.model.posterior import chi_eff_of
from lensscan.model.selection.grid import SelectionGrid
from lensscan.simulation.extrinsic import response
from lensscan.simulation.extrinsic_kernel import MIN_OPTIMAL_SNR
from lensscan.simulation.measurement import Trigger, draw_triggers, faintest_detected, observed_threshold

# sources tried at a time; a choice that trades memory for speed, and part of what a seed means
TRIALS = 50_000
LOWEST_DETECTED_FRACTION = 1e-7  # a model that detects less is refused, since a catalog would take days

Columns = dict[str, Array]  # each [source, image]; "detected" tells which images are events


class Images(NamedTuple):
    """The images of sources before any detection, as arrays [source, image] in order of arrival."""

    redshift: Array  # [source]
    magnification: Array  # 0 where a source lacks the image
    delay: Array  # s, after the first image
    image_type: Array  # 1 for a minimum, 2 for a saddle, 3 for a maximum; 0 for a source seen once


def draw_single_images(population: Population, count: int, rng: np.random.Generator) -> Images:
    """Draw sources that are seen once: unlensed ones, and lone images of lensed ones.

    A single image's Morse phase cannot be measured, so none is drawn.
    """
    lensed = rng.random(count) < population.lone_image_fraction
    redshift, magnification = np.empty(count), np.ones((count, 1))
    for kind in (False, True):
        redshift[lensed == kind] = population.draw_redshifts(int(np.sum(lensed == kind)), rng, lensed=kind)
    magnification[lensed] = population.draw_magnifications(int(lensed.sum()), 1, rng)
    return Images(redshift, magnification, np.zeros((count, 1)), np.zeros((count, 1), int))


def draw_multiple_images(
    population: Population, count: int, rng: np.random.Generator, delays: DelayDistribution | None = None
) -> Images:
    """Draw lensed sources as the model's Bayes factor assumes them.

    They have all the images of the model's lenses if the magnifications depend on the delay. Otherwise they
    have two, with the model's magnifications and a delay from `delays`, or else from p_lens.
    """
    redshift = population.draw_redshifts(count, rng, lensed=True)
    if population.model.magnification.depends_on_delay:
        images = population.draw_images(redshift, rng)
        return Images(redshift, images.magnification, np.nan_to_num(images.delay), images.morse_index + 1)
    if (delays := delays or population.delays) is None:
        raise ValueError("pairs need a population with delays")
    delay = np.outer(delays.quantile(rng.random(count)), [0, 1])
    (table,) = population.pair_types
    types = np.unravel_index(rng.choice(table.size, count, p=table.ravel() / table.sum()), table.shape)
    return Images(redshift, population.draw_magnifications(count, 2, rng), delay, np.transpose(types) + 1)


@dataclass(frozen=True)
class Survey:
    """A population, with the windows in which it is observed and the grids of their networks."""

    population: Population
    grids: Mapping[str, SelectionGrid]  # by network
    windows: tuple[Window, ...]
    on_times: OnTimes = NO_LISTS
    delays: DelayDistribution | None = (
        None  # replaces p_lens, if the magnifications do not depend on the delay
    )


def draw_sources(survey: Survey, count: int, rng: np.random.Generator, *, paired: bool) -> Columns:
    """Draw `count` detected sources, which have two or more detected images if `paired`, or else one.

    The column "trials" is the mean number of sources that were tried for each detected one.
    """
    found: list[Columns] = []
    total = 0
    while total < count:
        found.append(try_sources(survey, TRIALS, rng, paired=paired))
        total += len(found[-1]["gps"])
        if (total + 3) < LOWEST_DETECTED_FRACTION * TRIALS * len(found):
            raise InputError(
                f"The {', '.join(survey.grids)} network detected {total} of {TRIALS * len(found):,} "
                f"{'lensed pairs' if paired else 'sources'} of the model {survey.population.model.name}. "
                "Choose a more sensitive network, or lower the model's detection threshold."
            )
    columns = {name: np.concatenate([part[name] for part in found])[:count] for name in found[0]}
    # On average, the last round's detections cut it into equal parts, of which some were not needed.
    rounds = len(found) - (total - count + 1) / (len(found[-1]["gps"]) + 1)
    return columns | {"trials": np.full(columns["gps"].shape, rounds * TRIALS / count)}


def try_sources(survey: Survey, trials: int, rng: np.random.Generator, *, paired: bool) -> Columns:
    """Draw `trials` sources that arrive during the windows, and return the detected ones in order."""
    population = survey.population
    if paired:
        images = draw_multiple_images(population, trials, rng, survey.delays)
    else:
        images = draw_single_images(population, trials, rng)
    needed = 2 if paired else 1
    lens, first = np.nonzero(images.magnification[:, needed - 1 :])

    # Most sources are too far for the loudest masses, and most others too far for their own, at any angle.
    z, magnification = images.redshift[lens], np.sort(images.magnification)[lens, -needed]
    distance = population.cosmology.luminosity_distance(z) / np.sqrt(magnification)
    least_snr = faintest_detected(population.model.detection.snr_threshold) * distance
    grids = survey.grids.values()
    loudest = max(np.linalg.norm(np.exp(grid.ln_face_on_snr).max(axis=(0, 1))) for grid in grids)
    near = np.flatnonzero(least_snr < loudest)
    masses = np.array(population.draw_masses(near.size, rng)) * (1 + z[near])
    face_on_snr = np.max([np.linalg.norm(grid.optimal_snr(*masses), axis=1) for grid in grids], axis=0)
    loud = face_on_snr > least_snr[near]
    lens, first = lens[near[loud]], first[near[loud]]

    columns = _observe(survey, Images(*(column[lens] for column in images)), masses[:, loud], first, rng)
    detected = columns["detected"]
    kept = (detected.sum(axis=1) >= needed) & (detected.argmax(axis=1) == first)
    return {name: np.broadcast_to(values, detected.shape)[kept] for name, values in columns.items()}


def _observe(
    survey: Survey, images: Images, masses: Array, first: Array, rng: np.random.Generator
) -> Columns:
    """Give the sources their angles and spins, and times at which image `first` is inside a window.

    Return all their true values, and what the networks see of each image.
    """
    population, detection = survey.population, survey.population.model.detection
    count, (mass_1, mass_2) = first.size, masses
    (ra, dec, psi), cos_theta_jn = draw_directions(count, rng), rng.uniform(-1, 1, count)
    gps = _draw_times(survey.windows, images.delay - images.delay[np.arange(count), first, None], rng)
    angle = sidereal_angle(gps if detection.earth_turns else np.broadcast_to(gps[:, :1], gps.shape))
    with np.errstate(divide="ignore"):
        true_distance = population.cosmology.luminosity_distance(images.redshift)
        distance = true_distance[:, None] / np.sqrt(images.magnification)

    seen = _undetected(gps.shape)
    for window in survey.windows:
        grid = survey.grids[window.network]
        inside = (window.start <= gps) & (gps <= window.end) & (images.magnification > 0)
        source = np.nonzero(inside)[0]
        pattern = response(
            grid.network, ra[source], dec[source], psi[source], cos_theta_jn[source], angle[inside]
        )
        listed = survey.on_times.at(gps[inside])
        found = _search(grid, detection, masses[:, source], pattern / distance[inside][:, None], listed, rng)
        for name, values in found.items():
            seen[name][inside] = values

    spin_1z, spin_2z = population.model.spins.draw_aligned((count,), rng)
    of_source = {
        "mass_1": mass_1,
        "mass_2": mass_2,
        "spin_1z": spin_1z,
        "spin_2z": spin_2z,
        "chi_eff": chi_eff_of(spin_1z, spin_2z, mass_2 / mass_1),
        "theta_jn": np.arccos(cos_theta_jn),
        "ra": ra,
        "dec": dec,
        "psi": psi,
        "phase": rng.uniform(0, 2 * np.pi, count),
        "redshift": images.redshift,
        "lens_images": np.count_nonzero(images.magnification, axis=1),
    }
    return {
        "gps": gps,
        **{name: values[:, None] for name, values in of_source.items()},
        "image_type": images.image_type,
        "morse_phase": np.maximum(images.image_type - 1, 0) * np.pi / 2,
        "magnification": images.magnification,
        "luminosity_distance": distance,
        "sidereal_angle": angle,
        **seen,
    }


def _undetected(shape: tuple[int, ...]) -> Columns:
    """Return the columns that describe a detection, filled in for images that are not detected."""
    return {
        "network": np.full(shape, "", object),
        "detectors": np.full(shape, "", object),
        "optimal_snr": np.zeros(shape),
        "observed_snr": np.zeros(shape),
        # the first part of an event's data, which is written to no file
        "trigger": np.full(shape, None, object),
        "detected": np.zeros(shape, bool),
    }


def _search(
    grid: SelectionGrid,
    detection: Detection,
    masses: Array,
    pattern: Array,
    listed: Array,
    rng: np.random.Generator,
) -> Columns:
    """Draw the live detectors and the trigger of each signal, and return the columns of `_undetected`.

    `pattern` is the response over the distance in Mpc, as [signal, detector]. `listed` is the set of live
    detectors at each signal's time, or UNKNOWN.
    """
    sets, probability = grid.network.live_sets(duty_factors=detection.duty_factors)
    chosen = rng.choice(len(sets), len(pattern), p=probability)
    known, indices = np.unique(listed[listed != UNKNOWN], return_inverse=True)
    chosen[listed != UNKNOWN] = len(sets) + indices
    sets = np.vstack([sets, members(known, grid.network)])
    names = np.array([detector.name for detector in grid.network.detectors])
    seen = _undetected(chosen.shape)
    seen["network"][:] = grid.network.name
    seen["detectors"] = np.array([" ".join(names[live]) for live in sets], object)[chosen]
    seen["optimal_snr"] = np.linalg.norm(sets[chosen] * grid.optimal_snr(*masses) * pattern, axis=-1)
    audible = seen["optimal_snr"] > faintest_detected(detection.snr_threshold)
    for index in np.unique(chosen[audible]):
        live, rows = sets[index], np.flatnonzero(audible & (chosen == index))
        mass_1, mass_2 = masses[:, rows]
        (template, snr), noiseless = draw_triggers(grid, live, mass_1, mass_2, pattern[rows][:, live], rng)
        observed = np.linalg.norm(snr, axis=-1)
        passed = observed > observed_threshold(detection.snr_threshold, live.sum())
        passed &= noiseless >= MIN_OPTIMAL_SNR  # where the samples' prior ends
        seen["observed_snr"][rows], seen["detected"][rows] = observed, passed
        seen["trigger"][rows[passed]] = np.fromiter(map(Trigger, template[passed], snr[passed]), object)
    return seen


def _draw_times(windows: tuple[Window, ...], offsets: Array, rng: np.random.Generator) -> Array:
    """Draw GPS times [source, image], which are `offsets` in seconds from a time uniform over the windows.

    They are rounded to the millisecond, so that tables hold them exactly.
    """
    start, end = window_spans(windows).T
    window = rng.choice(start.size, len(offsets), p=(end - start) / np.sum(end - start))
    return (rng.uniform(start[window], end[window])[:, None] + offsets).round(3)
