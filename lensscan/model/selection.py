"""The shares of unlensed and lensed sources that are detected.

With rho the optimal network SNR of an unmagnified source, summed over the detectors that are on,

    alpha = < [rho > threshold] >                                   over unlensed sources,
    beta  = < product over images j of P(sqrt(mu) rho_j > threshold) >   over lensed sources,

and for the density 2 mu_min^2 mu^-3, P = min(1, (mu_min rho_j^2 / threshold^2)^2).

The images of a source share masses, spins, orientation and sky position. Each has its own network, its own
set of live detectors and, if the Earth turns, its own uniform sidereal time. A source that arrives while
no detector is on counts as missed: the shares are of all sources that arrive inside the runs' windows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lensscan.errors import InputError
from lensscan.model.arrays import Array
from lensscan.model.population import Population
from lensscan.model.selection_grid import BATCHES, SelectionGrid
from lensscan.model.selection_sources import Sources, draw_sources

_SOURCES = 2**16


class Estimate(NamedTuple):
    log10: float
    log10_error: float  # one sigma, from Monte Carlo


def alpha(population: Population, grid: SelectionGrid, *, seed: int = 0) -> Estimate:
    """The share of unlensed sources that are detected, without lone images."""
    detection = population.model.detection
    sources = unlensed_sources(population, grid, snr_threshold=detection.snr_threshold, seed=seed)
    live, probability = grid.network.live_sets(duty_factors=detection.duty_factors)
    detected = sources.snr_squared(grid, 0.0) @ live.T > detection.snr_threshold**2
    return _detected_share(population, [grid], sources, detected @ probability)


def unlensed_sources(
    population: Population, grid: SelectionGrid, *, snr_threshold: float, seed: int = 0
) -> Sources:
    """Weighted draws, most of them loud enough to come near the threshold."""

    def promise(total_mass: Array, distance: Array) -> Array:
        return _soft_step(_rough_snr(grid, total_mass, distance) / snr_threshold, power=6)

    return draw_sources(population, _SOURCES, np.random.default_rng(seed), lensed=False, promise=promise)


def beta(population: Population, grids: Sequence[SelectionGrid], *, seed: int = 0) -> Estimate:
    """The share of lensed sources with all N images detected, given one grid for each image."""
    if not grids:
        raise InputError("beta needs at least one image: give one selection grid for each.")
    grids = sorted(grids, key=lambda grid: grid.network.name)  # so that their order changes nothing
    detection = population.model.detection
    # An image at the least magnification is just detected with this unmagnified SNR.
    sure_snr = detection.snr_threshold / np.sqrt(population.model.magnification.minimum)

    def promise(total_mass: Array, distance: Array) -> Array:
        margins = [_rough_snr(grid, total_mass, distance) / sure_snr for grid in grids]
        return np.prod([_soft_step(margin, power=4) for margin in margins], axis=0)

    rng = np.random.default_rng(seed)
    sources = draw_sources(population, _SOURCES, rng, lensed=True, promise=promise)
    all_detected = np.ones(_SOURCES)
    for grid in grids:
        gmst = rng.uniform(0, 2 * np.pi, _SOURCES) if detection.earth_turns else 0.0
        live, probability = grid.network.live_sets(duty_factors=detection.duty_factors)
        margin_squared = sources.snr_squared(grid, gmst) @ live.T / sure_snr**2
        all_detected *= np.minimum(margin_squared, 1) ** 2 @ probability
    return _detected_share(population, grids, sources, all_detected)


def with_lone_images(unlensed: Estimate, single_image: Estimate, fraction: float) -> Estimate:
    """(1 - f) alpha + f beta(N = 1). The two share waveforms, so their errors add in full."""
    parts = np.array([1 - fraction, fraction]) * 10.0 ** np.array([unlensed.log10, single_image.log10])
    error = parts @ [unlensed.log10_error, single_image.log10_error] / parts.sum()
    return Estimate(float(np.log10(parts.sum())), float(error))


def _rough_snr(grid: SelectionGrid, total_mass: Array, distance: Array) -> Array:
    """Of a well-placed equal-mass binary. It only guides the draws."""
    return np.linalg.norm(grid.rms_snr(total_mass / 2, total_mass / 2), axis=-1) / distance


def _soft_step(margin: Array, *, power: int) -> Array:
    margin = np.maximum(margin, 1e-4)
    return 1 / (1 + margin**-power)


def _detected_share(
    population: Population, grids: Sequence[SelectionGrid], sources: Sources, probability: Array
) -> Estimate:
    """The scatter between batches holds the noise of the draws and of the finite waveform bank."""
    by_batch = np.bincount(sources.batch, sources.weight * probability, BATCHES) * BATCHES / len(probability)
    share = by_batch.mean()
    if share == 0:
        names = " and ".join(dict.fromkeys(grid.network.name for grid in grids))
        raise InputError(
            f"model {population.model.name}: network {names} detects none of its sources. "
            "Check its masses and detection.snr_threshold."
        )
    relative_error = by_batch.std(ddof=1) / np.sqrt(BATCHES) / share
    return Estimate(float(np.log10(share)), float(relative_error / np.log(10)))
