"""The fractions alpha and beta of the unlensed and the lensed sources that are detected.

With rho the optimal network SNR of an unmagnified source, summed over the detectors that are on,

    alpha = < [rho > threshold] >                                        over unlensed sources,
    beta  = < product over images j of P(sqrt(mu) rho_j > threshold) >   over lensed sources.

For the density 2 mu_min^2 mu^-3, P = min(1, (mu_min rho_j^2 / threshold^2)^2). These are Eqs. (B1) and (B5)
of the paper. One set of draws covers all redshifts, where Eqs. (B6) and (B7) take each in turn. The
magnifications of sources with a faint image are not independent, so they are drawn.

The images of a source have the same masses, spins, orientation and sky position. Each has its own network,
its own set of live detectors and, if the Earth turns, its own uniform sidereal time. A source that arrives
while no detector is on counts as missed, so the fractions are of all sources that arrive inside the runs'
windows. A scan's pairs use `images_beta`, in which the Earth turns by each pair's own delay and the
magnifications may be those of the lenses.

Few sources are detectable (2e-4 of them for early detectors), so the means use importance sampling, as in
Eq. (B3). Total mass and redshift are cut into cells of known probability P. A cell is picked with the
probability Q ~ P x an importance function, and a source is drawn from the population inside it, with the
weight P / Q. Any positive importance function leaves the means unbiased.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lensscan.errors import InputError
from lensscan.model.detectors.antenna import antenna_patterns, draw_directions
from lensscan.model.detectors.waveforms import isotropic_binaries
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.lensing.faint_images import draw_faint
from lensscan.model.lensing.images import LN_MAGNIFICATIONS
from lensscan.model.numerics import Array, Tabulated, cumulative_integral
from lensscan.model.population.masses import MassModel
from lensscan.model.population.sources import Population
from lensscan.model.posterior import chi_eff_of
from lensscan.model.selection.grid import BATCH_SIZE, BATCHES, SelectionGrid

# The numbers of draws and of cells are choices that trade noise for time. The errors state that noise.
_SOURCES = 2**16
_MASS_POOL = 2**19  # plain draws of the masses, from which the sources' masses are picked
_MASS_CELLS = 48
_REDSHIFT_CELLS = 128

_EARTH_SPIN = 7.292_115e-5  # rad / s


class Sources(NamedTuple):
    """Weighted draws of sources, as equally long columns.

    The mean of weight x f estimates the population's mean of f.
    """

    mass_1: Array  # Msun, detector frame
    mass_2: Array
    redshift: Array
    distance: Array  # Mpc, the true luminosity distance
    binary: Array  # the index of the waveform bank's binary that gives the spins and the inclination
    ra: Array
    dec: Array
    psi: Array
    weight: Array

    @property
    def batch(self) -> Array:
        """The batch of each source. Different batches use different masses and different waveforms."""
        return self.binary // BATCH_SIZE

    @property
    def chi_eff(self) -> Array:
        """The effective spin of each source."""
        return _bank_chi_eff(self.binary, self.mass_2 / self.mass_1)

    def snr_squared(self, grid: SelectionGrid, gmst: Array | float) -> Array:
        """Return the unmagnified optimal SNR^2 as [source, detector], at this sidereal angle in radians."""
        major, minor = grid.polarisation_snr(self.mass_1, self.mass_2, self.binary)
        plus, cross = antenna_patterns(grid.network, self.ra, self.dec, self.psi, gmst)
        return ((plus * major) ** 2 + (cross * minor) ** 2) / self.distance[:, None] ** 2


def draw_sources(
    population: Population,
    count: int,
    rng: np.random.Generator,
    *,
    lensed: bool,
    importance: Callable[[Array, Array], Array],
) -> Sources:
    """Draw `count` weighted sources, lensed or not, concentrated where they may be detected.

    `importance(total detector-frame mass, luminosity distance)` is a positive guess at the probability of
    detection.
    """
    pool, rng.bit_generator.state = _mass_pool(population.model.masses, json.dumps(rng.bit_generator.state))
    mass_1, mass_2, members, occupancy, cell_masses = pool

    nodes = population.redshifts
    redshifts = Tabulated(nodes, population.redshift_density(nodes, lensed=lensed))
    edges = np.geomspace(nodes[0], nodes[-1], _REDSHIFT_CELLS + 1)
    cell_redshifts, cdf = np.sqrt(edges[1:] * edges[:-1]), redshifts.cdf(edges)

    luminosity_distance = population.cosmology.luminosity_distance
    guess = importance(np.outer(cell_masses, 1 + cell_redshifts), luminosity_distance(cell_redshifts))
    proposal = np.outer(occupancy / _MASS_POOL, np.diff(cdf)) * guess
    cells = rng.choice(proposal.size, count, p=proposal.ravel() / proposal.sum())
    row, column = np.unravel_index(cells, proposal.shape)

    chosen = members[np.cumsum(occupancy)[row] - 1 - rng.integers(occupancy[row])]
    redshift = redshifts.quantile(rng.uniform(cdf[column], cdf[column + 1]))
    binary = chosen % BATCHES * BATCH_SIZE + rng.integers(BATCH_SIZE, size=count)
    spin_weight = _spin_weight(population, binary, mass_2[chosen] / mass_1[chosen])
    return Sources(
        mass_1[chosen] * (1 + redshift),
        mass_2[chosen] * (1 + redshift),
        redshift,
        luminosity_distance(redshift),
        binary,
        *draw_directions(count, rng),
        weight=proposal.sum() / guess[row, column] * spin_weight,
    )


@lru_cache(maxsize=1)  # each alpha and beta of a model starts with this pool, which is half of its cost
def _mass_pool(masses: MassModel, rng_state: str) -> tuple[tuple[Array, ...], Mapping[str, Any]]:
    """Return plain draws of both masses, their cells of total mass, and the generator's state afterwards."""
    rng = np.random.default_rng()
    rng.bit_generator.state = json.loads(rng_state)
    mass_1, mass_2 = masses.distribution().draw(_MASS_POOL, rng)
    ln_total = np.log(mass_1 + mass_2)
    cell_width = np.ptp(ln_total) / (_MASS_CELLS - 1)
    mass_cell = np.rint((ln_total - ln_total.min()) / cell_width).astype(np.uint8)
    members, occupancy = np.argsort(mass_cell, kind="stable"), np.bincount(mass_cell)
    cell_masses = np.exp(ln_total.min() + cell_width * np.arange(len(occupancy)))
    return (mass_1, mass_2, members, occupancy, cell_masses), rng.bit_generator.state


def _spin_weight(population: Population, binary: Array, mass_ratio: Array) -> Array | float:
    """Return the weights that turn the bank's spins, which follow the reference prior, into the model's.

    They depend on chi_eff and the mass ratio, as the weights of an event's samples do.
    """
    if population.model.spins.kind == "uniform":
        return 1.0
    return population.spin_ratio(_bank_chi_eff(binary, mass_ratio), mass_ratio)


def _bank_chi_eff(binary: Array, mass_ratio: Array) -> Array:
    """Return the chi_eff of the bank's binaries with these indices, at these mass ratios."""
    bank = isotropic_binaries(BATCHES, BATCH_SIZE)
    return chi_eff_of(bank.spin_1[binary, 2], bank.spin_2[binary, 2], mass_ratio)


class Estimate(NamedTuple):
    """The log10 of a detected fraction, with its error."""

    log10: float
    log10_error: float  # one sigma, from Monte Carlo


def alpha(population: Population, grid: SelectionGrid, *, seed: int = 0) -> Estimate:
    """Return the detected fraction of unlensed sources: Eqs. (12) and (B1) of the paper.

    Lensed sources that are seen only once are not included. `with_lone_images` adds them.
    """
    return _detected_fraction(population, [grid], *unlensed_detections(population, grid, seed=seed))


def unlensed_detections(
    population: Population, grid: SelectionGrid, *, seed: int = 0
) -> tuple[Sources, Array]:
    """Return weighted unlensed sources, and each one's probability of being detected."""
    detection = population.model.detection
    sources = unlensed_sources(population, grid, snr_threshold=detection.snr_threshold, seed=seed)
    live, probability = grid.network.live_sets(duty_factors=detection.duty_factors)
    detected = sources.snr_squared(grid, 0.0) @ live.T > detection.snr_threshold**2
    return sources, detected @ probability


def unlensed_sources(
    population: Population, grid: SelectionGrid, *, snr_threshold: float, seed: int = 0
) -> Sources:
    """Draw weighted unlensed sources, most of which are loud enough to come near the SNR threshold."""

    def importance(total_mass: Array, distance: Array) -> Array:
        return _soft_step(rough_snr(grid, total_mass, distance) / snr_threshold, power=6)

    return draw_sources(
        population, _SOURCES, np.random.default_rng(seed), lensed=False, importance=importance
    )


def beta(
    population: Population,
    grids: Sequence[SelectionGrid],
    *,
    seed: int = 0,
    delays: DelayDistribution | None = None,
) -> Estimate:
    """Return the fraction of lensed sources with all N images detected, given one grid for each image.

    This is Eqs. (15) and (B4) of the paper, with the power law of magnifications. `delays` is explained in
    `lensed_detections`.
    """
    return _detected_fraction(
        population, grids, *lensed_detections(population, grids, seed=seed, delays=delays)
    )


def images_beta(population: Population, grids: Sequence[SelectionGrid], *, seed: int = 0) -> Estimate:
    """Return the mean number of detected sets of N images for one lensed source.

    `grids` has a grid for each image, in order of arrival. The magnifications are those of
    `Population.magnification_density`, and the Earth turns by the images' own delays.
    """
    return _detected_fraction(population, grids, *image_detections(population, grids, seed=seed))


def image_detections(
    population: Population, grids: Sequence[SelectionGrid], *, seed: int = 0
) -> tuple[Sources, Array]:
    """Return the weighted sources behind `images_beta`, and each one's mean number of detected sets."""
    if population.follows_lenses(len(grids)):
        return _lens_detections(population, grids, seed)
    return lensed_detections(population, grids, seed=seed, delays=population.delays)


def lensed_detections(
    population: Population,
    grids: Sequence[SelectionGrid],
    *,
    seed: int = 0,
    delays: DelayDistribution | None = None,
) -> tuple[Sources, Array]:
    """Return weighted lensed sources, and each one's probability that all its images are detected.

    The magnifications follow the power law. With `delays`, each image that is seen by the first image's
    network follows it by a delay drawn from them. Other images have unrelated sidereal times.
    """
    if not grids:
        raise InputError("beta needs at least one image: give one selection grid for each.")
    grids = sorted(grids, key=lambda grid: grid.network.name)  # so that their order changes nothing
    rng = np.random.default_rng(seed)
    sources = _lensed_sources(population, grids, rng)
    delay = None if delays is None else delays.quantile(rng.random((len(grids) - 1, _SOURCES)))
    least, fraction = population.model.magnification.minimum, population.model.magnification.faint_fraction
    margins = list(_margins(population, grids, sources, delay, rng))
    bright, faint = np.ones((2, _SOURCES))
    for (margin, probability), drawn in zip(
        margins, draw_faint(_SOURCES, len(grids), least, rng).T, strict=True
    ):
        bright *= np.minimum(margin * least, 1) ** 2 @ probability
        faint *= (margin * drawn[:, None] > 1) @ probability
    return sources, (1 - fraction) * bright + fraction * faint


def _lens_detections(
    population: Population, grids: Sequence[SelectionGrid], seed: int
) -> tuple[Sources, Array]:
    """Return weighted lensed sources, and each one's mean number of detected sets of the lenses' images.

    Each source gets a class, delays and ratios of distances. The faintest magnification is integrated out.
    """
    classes, rng = population.image_classes(len(grids)), np.random.default_rng(seed)
    # the images are bright together, so one grid guides the draws
    sources = _lensed_sources(population, grids[:1], rng)
    draws = classes.draw(_SOURCES, rng)
    rho = np.vstack([np.zeros(_SOURCES), draws.rho])
    excess = 2 * (rho.max(axis=0) - rho)  # ln of each image's magnification over the faintest's

    margins, chances = zip(*_margins(population, grids, sources, draws.delay, rng), strict=True)
    ln_margins = (np.log(np.maximum(margin, 1e-100)) for margin in margins)
    needed = np.hstack([-ln_margin - own[:, None] for ln_margin, own in zip(ln_margins, excess, strict=True)])
    # Each image meets one of its live sets, and the one that needs the highest magnification decides.
    order = np.argsort(needed, axis=1)
    image = np.repeat(np.arange(len(grids)), [*map(len, chances)])[order]
    chance = np.concatenate(chances)[order]
    all_detected = np.prod([np.cumsum(chance * (image == k), axis=1) for k in range(len(grids))], axis=0)

    bright_enough = np.take_along_axis(needed, order, 1)
    for j, (intensity, fraction) in enumerate(zip(classes.intensity, classes.shares, strict=True)):
        above = -cumulative_integral(intensity[::-1], LN_MAGNIFICATIONS[::-1])[::-1] / fraction
        members = draws.class_index == j
        bright_enough[members] = np.interp(bright_enough[members], LN_MAGNIFICATIONS, above)
    return sources, np.sum(bright_enough * np.diff(all_detected, prepend=0), axis=1)


def _lensed_sources(
    population: Population, grids: Sequence[SelectionGrid], rng: np.random.Generator
) -> Sources:
    """Draw weighted lensed sources, concentrated where all these networks may detect an image."""
    # An image at the power law's least magnification is just detected with this unmagnified SNR.
    sure_snr = population.model.detection.snr_threshold / np.sqrt(population.model.magnification.minimum)

    def importance(total_mass: Array, distance: Array) -> Array:
        margins = [rough_snr(grid, total_mass, distance) / sure_snr for grid in grids]
        return np.prod([_soft_step(margin, power=4) for margin in margins], axis=0)

    return draw_sources(population, _SOURCES, rng, lensed=True, importance=importance)


def _margins(
    population: Population,
    grids: Sequence[SelectionGrid],
    sources: Sources,
    delay: Array | None,
    rng: np.random.Generator,
) -> Iterator[tuple[Array, Array]]:
    """Yield each image's unmagnified (SNR / threshold)^2 as [source, live set], and the sets' probabilities.

    `delay` is [later image, source], in seconds after the first image.
    """
    detection = population.model.detection
    for image, grid in enumerate(grids):
        gmst: Array | float = 0.0
        if detection.earth_turns and delay is not None and grid.network == grids[0].network:
            gmst = _EARTH_SPIN * delay[image - 1] if image else 0.0
        elif detection.earth_turns:
            gmst = rng.uniform(0, 2 * np.pi, _SOURCES)
        live, probability = grid.network.live_sets(duty_factors=detection.duty_factors)
        yield sources.snr_squared(grid, gmst) @ live.T / detection.snr_threshold**2, probability


def with_lone_images(unlensed: Estimate, single_image: Estimate, fraction: float) -> Estimate:
    """Return (1 - f) alpha + f beta(N = 1), for a fraction f of sources that are lensed but seen once.

    The two estimates use the same waveforms, so their errors are added linearly.
    """
    parts = np.array([1 - fraction, fraction]) * 10.0 ** np.array([unlensed.log10, single_image.log10])
    error = parts @ [unlensed.log10_error, single_image.log10_error] / parts.sum()
    return Estimate(float(np.log10(parts.sum())), float(error))


def rough_snr(grid: SelectionGrid, total_mass: Array, distance: Array) -> Array:
    """Return the SNR of a well-placed binary of equal masses, which serves only to guide the draws.

    The total mass is in Msun in the detector frame, and the luminosity distance in Mpc.
    """
    return np.linalg.norm(grid.rms_snr(total_mass / 2, total_mass / 2), axis=-1) / distance


def _soft_step(margin: Array, *, power: int) -> Array:
    """Return a function that rises as margin^power, and levels off at one above a margin of 1."""
    margin = np.maximum(margin, 1e-4)
    return 1 / (1 + margin**-power)


def _detected_fraction(
    population: Population, grids: Sequence[SelectionGrid], sources: Sources, probability: Array
) -> Estimate:
    """Return the weighted mean of the sources' probabilities of detection: Eq. (B3) of the paper.

    The error is the batches' scatter, which holds the noise of the draws and of the waveform bank.
    """
    by_batch = np.bincount(sources.batch, sources.weight * probability, BATCHES) * BATCHES / len(probability)
    fraction = by_batch.mean()
    if fraction == 0:
        names = " and ".join(dict.fromkeys(grid.network.name for grid in grids))
        raise InputError(
            f"model {population.model.name}: network {names} detects none of its sources. "
            "Check its masses and detection.snr_threshold."
        )
    relative_error = by_batch.std(ddof=1) / np.sqrt(BATCHES) / fraction
    return Estimate(float(np.log10(fraction)), float(relative_error / np.log(10)))
