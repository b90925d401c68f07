"""The Bayes factors of a scan's pairs, marginalised over the posterior of a population analysis.

    B = (1 / N) sum over the draws k of B_k,        B_k = C_k alpha_1k alpha_2k / beta_k.

The mean is exact if the analysis counted both events as unlensed, as the LVK's do: its posterior then holds
B's denominator already. For other events it is good while they would hardly change that posterior.

New tables for each draw would take seconds. But each of Z_lensed, Z_1, Z_2, alpha and beta is an integral of
the population's density p(m1, m2, z, chi_eff) times something that no draw changes. So they are computed once
for a proposal, whose masses are the mean of all the draws', along with weighted sources that follow the
integrand. A draw's value is the proposal's times the mean of p_k / p_proposal over those sources.

The delays and the types of detected images, and the classes of their magnifications, stay those of the
medians.

alpha and beta are the fractions of the unlensed and of the lensed sources that are detected.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from lensscan.cache.catalog_model import CatalogModel
from lensscan.errors import InputError
from lensscan.model.numerics import Array, systematic_draws
from lensscan.model.population.definition import Model
from lensscan.model.population.sources import Population
from lensscan.model.population.spins import UniformSpins
from lensscan.model.population.tables import MassTable
from lensscan.model.selection.fractions import (
    Sources,
    image_detections,
    lensed_detections,
    unlensed_detections,
)
from lensscan.model.selection.grid import SelectionGrid
from lensscan.model_files.populations import drawn_models
from lensscan.results.other_models import compare_listed
from lensscan.results.scan import Scan
from lensscan.statistics.evidence import reweigh_summary
from lensscan.statistics.joint_posterior import draw_joint, draw_source
from lensscan.statistics.networks import CatalogNetworks
from lensscan.statistics.pair_tables import build_pair_tables, network_tables
from lensscan.statistics.pairs import Comparison
from lensscan.statistics.record import KEY
from lensscan.store.reading import stored_phase

COLUMNS = tuple(f"log10_bayes_factor_{name}" for name in ("marginal", "lower", "upper"))
# These are choices that trade noise and memory for time.
_MASS_NODES = 256  # of the proposal's table
_SAMPLES = 4096  # for a pair
_LONE_SAMPLES = 1024  # for an event as a lone image
_UNLENSED_SAMPLES = 8192  # for an event; they must reach the tail that a draw with a sharp edge leaves of it
_DETECTIONS = 8192  # for each detected fraction
_PAIRS_AT_ONCE = 200
_HUGE = 1e30  # replaces an infinite log10 B while quantiles are interpolated


class _Integral(NamedTuple):
    """Sources over which a weighted sum of a population's density gives an integral, over the proposal's."""

    mass_1: Array  # Msun, source frame
    mass_2: Array
    redshift: Array
    chi_eff: Array
    weight: Array
    lensed: bool

    @classmethod
    def of(cls, proposal: Population, columns: Sequence[Array], weight: Array, *, lensed: bool) -> _Integral:
        """Return the integral whose terms for the proposal are `weight`, at sources with these columns."""
        mass_1, mass_2, redshift, chi_eff = columns
        kept = (weight > 0) & (proposal.mass_density(mass_1, mass_2) > 0)
        kept &= proposal.redshift_density(redshift, lensed=lensed) > 0
        found = cls(mass_1[kept], mass_2[kept], redshift[kept], chi_eff[kept], weight[kept], lensed)
        return found._replace(weight=found.weight / found.weight.sum() / found._density(proposal))

    def ratio(self, population: Population) -> float:
        """Return the integral for this population, over that for the proposal."""
        return float(self.weight @ self._density(population))

    def _density(self, population: Population) -> Array:
        """Return the density at the sources, up to factors that are the same for every draw."""
        shape = population.model.merger_rate.shape(self.redshift)
        # One source's whole density gives the shape its normalisation, at a fraction of the cost.
        shape *= np.sum(population.redshift_density(self.redshift[:1], lensed=self.lensed) / shape[:1])
        density = population.mass_density(self.mass_1, self.mass_2) * shape
        return density * population.spin_ratio(self.chi_eff, self.mass_2 / self.mass_1)


class _Event(NamedTuple):
    """An event's evidences under the proposal, as an unlensed source and as a lone image."""

    unlensed: _Integral
    lensed: _Integral
    lensed_part: float  # the second evidence over the sum of both

    def evidence(self, population: Population) -> float:
        """Return the evidence as an unrelated event, up to a factor that is the same for any population."""
        lone, part = population.lone_image_fraction, self.lensed_part
        evidence = (1 - lone) * (1 - part) * self.unlensed.ratio(population)
        return evidence + lone * part * self.lensed.ratio(population) if lone else evidence


class _Selection:
    """The integrals of alpha and beta for a scan's networks, with their values for the proposal.

    `proposals` has the proposal as each of the `delay_networks` sees it.
    """

    def __init__(
        self, networks: CatalogNetworks, grids: Sequence[SelectionGrid], proposals: Mapping[str, Population]
    ) -> None:
        self._networks, self._grids, self._proposals = networks, grids, proposals
        self._proposal = next(iter(proposals.values()))
        self._alphas, self._beta = cache(self._alpha_integrals), cache(self._beta_integral)

    def log10_factor(self, population: Population, first: int, second: int) -> float:
        """Return log10 of alpha_r alpha_s / beta_rs for a population, in the networks with these indices."""
        lone = population.lone_image_fraction
        factor = -np.log10(_scaled(self._beta(*sorted((first, second))), population))
        for unlensed, single in map(self._alphas, (first, second)):
            factor += np.log10(
                (1 - lone) * _scaled(unlensed, population) + lone * _scaled(single, population)
            )
        return float(factor)

    def _alpha_integrals(self, network: int) -> tuple[tuple[float, _Integral], tuple[float, _Integral]]:
        proposal, grid = self._proposal, self._grids[network]
        return self._of(*unlensed_detections(proposal, grid), lensed=False), self._of(
            *lensed_detections(proposal, [grid])
        )

    def _beta_integral(self, first: int, second: int) -> tuple[float, _Integral]:
        grids = sorted([self._grids[first], self._grids[second]], key=lambda grid: grid.network.name)
        return self._of(
            *image_detections(self._proposals[self._networks.delay_network([first, second])], grids)
        )

    def _of(self, sources: Sources, probability: Array, *, lensed: bool = True) -> tuple[float, _Integral]:
        """Return the detected fraction of these sources of the proposal, and its integral."""
        terms, z = sources.weight * probability, sources.redshift
        columns = np.array([sources.mass_1 / (1 + z), sources.mass_2 / (1 + z), z, sources.chi_eff])
        chosen, repeats = np.unique(systematic_draws(terms, _DETECTIONS), return_counts=True)
        return terms.mean(), _Integral.of(self._proposal, list(columns[:, chosen]), repeats, lensed=lensed)


def _scaled(part: tuple[float, _Integral], population: Population) -> float:
    """Return a detected fraction for this population, from its value for the proposal and its integral."""
    return part[0] * part[1].ratio(population)


class PopulationDraws:
    """A scan under the `drawn` models, which come from the posterior whose medians give `models`."""

    def __init__(self, scan: Scan, models: CatalogModel, drawn: Sequence[Model]) -> None:
        self._scan, self._draws, self._networks = scan, [Population(each) for each in drawn], models.networks
        changes = {"masses": _mean_masses(self._draws), "spins": UniformSpins()}
        proposal = models.for_fits.model.model_copy(update=changes)
        self._proposals = {
            name: models.seen_by(name).finished(proposal) for name in self._networks.delay_networks
        }
        self._proposal = self._proposals[self._networks.delay_networks[-1]]
        self._tables = build_pair_tables(self._proposal)._replace(phase=stored_phase(scan.store))
        by_network = {
            name: network_tables(
                own, self._tables, None if own is self._proposal else partial(build_pair_tables, own)
            )
            for name, own in self._proposals.items()
        }
        self._comparison = Comparison(self._networks, by_network)
        self._selection = _Selection(
            self._networks, [models.grids[name] for name in self._networks.names], self._proposals
        )

    def columns(self, pairs: Array) -> dict[str, Array]:
        """Return the marginal log10 B of an array of `scan.ROW`, and the 90% range of the single draws.

        Draws under which a pair lies outside the model are left out of its values.
        """
        values = np.full((len(COLUMNS), len(pairs)), np.nan, np.float32)
        for start in range(0, len(pairs), _PAIRS_AT_ONCE):
            by_pair = self.log10_bayes_factors(pairs[start : start + _PAIRS_AT_ONCE]).T
            for at, draws in enumerate(by_pair, start):
                if (draws := draws[~np.isnan(draws)]).size:
                    ends = np.quantile(np.clip(draws, -_HUGE, _HUGE), [0.05, 0.95])
                    with np.errstate(divide="ignore"):
                        values[0, at] = np.log10(np.mean(10**draws))
                    values[1:, at] = np.where(abs(ends) < np.sqrt(_HUGE), ends, np.copysign(np.inf, ends))
        return dict(zip(COLUMNS, values, strict=True))

    def log10_bayes_factors(self, pairs: Array) -> Array:
        """Return log10 B of an array of `scan.ROW` under each draw, as [draw, pair]."""
        scan, sides = self._scan, np.column_stack([pairs["row"], pairs["column"]])
        indices = np.unique(sides).tolist()
        summaries = {at: reweigh_summary(scan.records([at])[0], self._tables) for at in indices}
        records = {at: summary.record for at, summary in summaries.items()}
        coherence = compare_listed(pairs, records, scan.gps, self._tables, self._comparison)[
            "log10_coherence"
        ].astype(float)
        finite = np.isfinite(coherence)  # The proposal covers every draw, so the others stay as they are.
        joint = [self._lensed(both, _SAMPLES) for both in sides[finite].tolist()]
        used, position = np.unique(sides[finite], return_inverse=True)
        events = [self._event(at, summaries[at].log10_single_image_coherence) for at in used.tolist()]

        def log10_ratios(population: Population) -> Array:
            evidences = np.log10([event.evidence(population) for event in events])
            lensed = np.log10([integral.ratio(population) for integral in joint])
            return lensed - evidences[position.reshape(-1, 2)].sum(axis=1)

        seen_by, kind = np.unique(self._networks.at(scan.gps[sides]), axis=0, return_inverse=True)
        values = np.tile(coherence, (len(self._draws), 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            values[:, finite] -= log10_ratios(self._proposal)
            # Each draw is finished in turn, because only the last few keep their tables of spins.
            for row, population in zip(values, self._draws, strict=True):
                row[finite] += log10_ratios(population)
                row += np.array(
                    [self._selection.log10_factor(population, *both) for both in seen_by.tolist()]
                )[kind.ravel()]
        return values

    def _event(self, index: int, log10_single_image_coherence: float) -> _Event:
        """Return the integrals of one event, whose ratio of evidences under the proposal is given."""
        x = draw_joint(self._scan.records([index]), _UNLENSED_SAMPLES, self._rng([index]))
        (distance,), proposal = x.distances, self._proposal
        z = proposal.cosmology.redshift(distance)
        terms = x.weight * proposal.unlensed_density(x.mass_1, x.mass_2, distance) / distance**2
        columns = x.mass_1 / (1 + z), x.mass_2 / (1 + z), z, x.chi_eff
        part = 1 / (1 + 10 ** -max(log10_single_image_coherence, -100))
        return _Event(
            _Integral.of(proposal, columns, terms, lensed=False), self._lensed([index], _LONE_SAMPLES), part
        )

    def _lensed(self, indices: list[int], count: int) -> _Integral:
        """Return the integral of the evidence that these events are images of one source."""
        scan, rng, columns = self._scan, self._rng(indices), [np.empty(0)] * 4
        samples = draw_joint(scan.records(indices), _SAMPLES, rng)
        with suppress(InputError):  # The proposal has no such source, and so no draw has.
            own = self._proposals[self._networks.delay_network(self._networks.at(scan.gps[indices]))]
            source = draw_source(samples, own, count, rng, gps=scan.gps[indices].tolist())
            columns = [source.columns[at] for at in ("mass_1_source", "mass_2_source", "redshift", "chi_eff")]
        return _Integral.of(self._proposal, columns, np.ones(columns[0].size), lensed=True)

    def _rng(self, indices: list[int]) -> np.random.Generator:
        """Return a generator that the events' own keys seed, so that no value depends on the other pairs."""
        return np.random.default_rng(self._scan.records(indices)[:, KEY : KEY + 2].astype(int).ravel())


def population_draws(scan: Scan, others: Sequence[CatalogModel], count: int) -> PopulationDraws:
    """Return the scan under `count` draws of the one of `others` that has any, or else of its own model."""
    having = [each for each in others if each.for_fits.model.population_draws]
    if len(having) > 1:
        names = " and ".join(each.for_fits.model.name for each in having)
        raise InputError(f"The models {names} each have a population's posterior. Give one at a time.")
    model = having[0].for_fits.model if having else scan.model.model
    if not model.population_draws:
        raise InputError(
            f"{scan.location}: neither its model nor a given one holds a population's posterior. Add --model "
            'with a model file that says population = "FILE", for a gwpopulation result or a popsummary file.'
        )
    # The store's own networks may be an earlier release's means, which no draw can repeat.
    return PopulationDraws(
        scan, having[0] if having else CatalogModel.of_store(scan.store, model), drawn_models(model, count)
    )


def _mean_masses(populations: Sequence[Population]) -> MassTable:
    """Return a table of the populations' mean density of masses, which is positive wherever one is."""
    lightest = min(each.model.masses.lightest for each in populations)
    mass = np.geomspace(lightest, max(each.model.masses.heaviest for each in populations), _MASS_NODES)
    rows, columns = np.tril_indices(mass.size)
    table = np.zeros((mass.size, mass.size))
    table[rows, columns] = sum(each.mass_density(mass[rows], mass[columns]) for each in populations)
    # Each node takes the largest value around it. A taper then cannot rise between two nodes unseen.
    table = maximum_filter(table, 3)
    density = tuple(tuple(row[: index + 1].tolist()) for index, row in enumerate(table))
    return MassTable(kind="table", mass=tuple(mass.tolist()), density=density)
