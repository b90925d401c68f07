"""Detected sources, drawn by rejection from a model's population.

An image of magnification mu lies at the apparent distance d / sqrt(mu). Each image's mu is drawn on its own
from 2 mu_min^2 mu^-3. The first arrives uniformly over the windows and the second after a delay from p_lens.
A source is kept if every image falls inside a window, with an optimal SNR in the live detectors above the
model's threshold.
"""

from dataclasses import dataclass

import numpy as np

from lensscan.errors import InputError
from lensscan.model.antenna import sidereal_angle
from lensscan.model.arrays import Array
from lensscan.model.delays import DelayDistribution
from lensscan.model.population import Population
from lensscan.model.runs import Window
from lensscan.model.selection_grid import SelectionGrid
from lensscan.model.spins import draw_isotropic_chi_eff
from lensscan.simulate.extrinsic import response

TRIALS = 50_000  # sources tried at a time
LOWEST_DETECTED_SHARE = 1e-7  # below this a catalog would take days

Columns = dict[str, Array]  # each [source, image]; "live" is [source, image, detector]


@dataclass(frozen=True)
class Survey:
    """A population, and when and how it is observed."""

    population: Population
    grid: SelectionGrid
    windows: tuple[Window, ...]
    delays: DelayDistribution | None  # needed for pairs alone


def draw_sources(survey: Survey, count: int, rng: np.random.Generator, *, paired: bool) -> Columns:
    """`count` detected sources: lensed ones with two images, or those seen once."""
    found: list[Columns] = []
    total = 0
    while total < count:
        found.append(try_sources(survey, TRIALS, rng, paired=paired))
        total += len(found[-1]["gps"])
        if (total + 3) < LOWEST_DETECTED_SHARE * TRIALS * len(found):
            raise InputError(
                f"The {survey.grid.network.name} network detected {total} of {TRIALS * len(found):,} "
                f"{'lensed pairs' if paired else 'sources'} of the model {survey.population.model.name}. "
                "Choose a more sensitive network, or lower the model's detection threshold."
            )
    return {name: np.concatenate([part[name] for part in found])[:count] for name in found[0]}


def try_sources(survey: Survey, trials: int, rng: np.random.Generator, *, paired: bool) -> Columns:
    """Those of `trials` sources that are detected, in the order drawn."""
    population, grid = survey.population, survey.grid
    detection = population.model.detection
    redshift, magnification = _draw_redshifts(population, trials, rng, paired=paired)
    distance = population.cosmology.luminosity_distance(redshift) / np.sqrt(magnification)

    # Most sources are too far for the loudest masses, and most others too far for their own, at any angle.
    least_loudness = detection.snr_threshold * distance.max(axis=1)
    near = np.flatnonzero(least_loudness < np.linalg.norm(np.exp(grid.ln_face_on_snr).max(axis=(0, 1))))
    masses = np.array(population.draw_masses(near.size, rng)) * (1 + redshift[near, 0])
    face_on = grid.optimal_snr(*masses)
    loud = np.linalg.norm(face_on, axis=1) > least_loudness[near]
    (mass_1, mass_2), face_on, kept = masses[:, loud], face_on[loud], near[loud]

    count = kept.size
    ra, psi = rng.uniform(0, 2 * np.pi, (count, 1)), rng.uniform(0, np.pi, (count, 1))
    dec, cos_theta_jn = np.arcsin(rng.uniform(-1, 1, (count, 1))), rng.uniform(-1, 1, (count, 1))
    gps = _draw_times(survey, count, rng, paired=paired)
    angle = sidereal_angle(gps if detection.earth_turns else gps[:, :1])
    sets, probability = grid.network.live_sets(duty_factors=detection.duty_factors)
    live = sets[rng.choice(len(sets), gps.shape, p=probability)]
    amplitude = live * face_on[:, None] * response(grid.network, ra, dec, psi, cos_theta_jn, angle)
    snr = np.linalg.norm(amplitude, axis=-1) / distance[kept]
    observed = np.any([(window.start <= gps) & (gps <= window.end) for window in survey.windows], axis=0)
    detected = np.all(observed & (snr > detection.snr_threshold), axis=1)

    columns = {
        "gps": gps,
        "mass_1": mass_1[:, None],
        "mass_2": mass_2[:, None],
        "chi_eff": draw_isotropic_chi_eff(mass_2 / mass_1, rng)[:, None],
        "luminosity_distance": distance[kept],
        "theta_jn": np.arccos(cos_theta_jn),
        "ra": ra,
        "dec": dec,
        "psi": psi,
        "redshift": redshift[kept],
        "magnification": magnification[kept],
        "sidereal_angle": angle,
        "optimal_snr": snr,
    }
    found = {name: np.broadcast_to(values, gps.shape)[detected] for name, values in columns.items()}
    return found | {"live": live[detected]}


def _draw_redshifts(
    population: Population, count: int, rng: np.random.Generator, *, paired: bool
) -> tuple[Array, Array]:
    """Redshifts [source, 1] and magnifications [source, image]. Sources seen once include lone images."""
    lensed = rng.random(count) < (1 if paired else population.lone_image_fraction)
    redshift, magnification = np.empty(count), np.ones((count, 2 if paired else 1))
    for kind in (False, True):
        redshift[lensed == kind] = population.draw_redshifts(int(np.sum(lensed == kind)), rng, lensed=kind)
    survival = 1 - rng.random(magnification[lensed].shape)
    magnification[lensed] = population.model.magnification.minimum / np.sqrt(survival)
    return redshift[:, None], magnification


def _draw_times(survey: Survey, count: int, rng: np.random.Generator, *, paired: bool) -> Array:
    """GPS times [source, image], to the millisecond so that tables hold them exactly."""
    start, end = np.array([(window.start, window.end) for window in survey.windows]).T
    window = rng.choice(start.size, count, p=(end - start) / np.sum(end - start))
    times = [rng.uniform(start[window], end[window])]
    if paired:
        if survey.delays is None:
            raise ValueError("pairs need a delay distribution")
        times.append(times[0] + survey.delays.quantile(rng.random(count)))
    return np.stack(times, axis=1).round(3)
