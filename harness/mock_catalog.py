"""Simulated catalogs scanned in memory: the simulator and the statistics, without files or workers."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lensscan.cache.catalog_model import CatalogModel
from lensscan.cache.lensing_model import LensingModel
from lensscan.cache.selection import selection_grids
from lensscan.model.detectors.networks import Network
from lensscan.model.detectors.times import Window
from lensscan.model.numerics import Array
from lensscan.model.posterior import Posterior
from lensscan.model_files.loading import ModelLike, load_model
from lensscan.results.background import Pool
from lensscan.simulation.drawing import detected_images
from lensscan.simulation.measurement import draw_samples
from lensscan.simulation.sources import Survey, draw_sources, try_sources
from lensscan.simulation.tasks import event_data
from lensscan.statistics.evidence import reweigh_summary
from lensscan.statistics.odds import catalog_terms
from lensscan.statistics.pair_tables import build_pair_tables
from lensscan.statistics.pairs import PairValues, compare_tile
from lensscan.statistics.summary import summarise_event

EIGHTEEN_MONTHS = 548  # days
TRIALS = 200_000  # sources that `draw_universe` tries in each round


class Scores(NamedTuple):
    """The statistics of pairs. All but the last two are in log10, with -inf for a pair that has no value."""

    overlap: Array
    bayes_factor: Array
    delay_factor: Array
    phase_factor: Array  # the part of the Bayes factor that --no-phase leaves out
    morse_difference: Array
    morse_probability: Array


class Scanner:
    """One model's tables and catalog-wide factors, for these observing windows.

    `network` is that of all the windows, if it is not a built-in one. All pairs get the lensed delays and
    the mean selection of the last window's network, as they do in a scan if there is no other.
    """

    def __init__(self, model: ModelLike, windows: Sequence[Window], network: Network | None = None) -> None:
        self.windows = tuple(windows)
        self.grids = selection_grids([network] if network else [window.network for window in windows])
        self.population = LensingModel(load_model(model), list(self.grids.values())[-1])
        self.tables = build_pair_tables(self.population)
        self.survey = Survey(self.population, self.grids, self.windows)
        self._terms = catalog_terms(self.scalars(events=2))

    def scalars(self, events: int) -> dict[str, float]:
        """Return what a store of this many events would hold: alpha, beta, the prior odds and more."""
        return CatalogModel(self.population, self.windows, self.grids, one_network=True).scalars(events)

    def compare(
        self, rows: Array, columns: Array, row_gps: Array, column_gps: Array, **options: bool
    ) -> Scores:
        """Return the scores [row, column] of two sets of records at these GPS times."""
        values: PairValues = compare_tile(
            rows, columns, self.tables, row_gps=row_gps, column_gps=column_gps, **options
        )
        delay_prior = self.population.delays.log10_density(column_gps - row_gps[:, None])
        overlap, coherence = (
            np.where(np.isnan(column), -np.inf, column)
            for column in (values.log10_overlap, values.log10_coherence)
        )
        return Scores(
            overlap,
            coherence + self._terms["log10_bayes_factor"],
            delay_prior + self._terms["log10_time_delay_factor"],
            np.where(np.isfinite(values.log10_phase_factor), values.log10_phase_factor, 0),
            values.morse_difference,
            values.morse_probability,
        )

    def lensed_scores(self, truth: pd.DataFrame, records: Array) -> tuple[Scores, Array]:
        """Return the scores of every two images of one source, and the number of each pair's source."""
        parts, sources, gps = [], [], truth["gps"].to_numpy()
        for source, rows in truth.groupby("source").indices.items():
            scores = self.compare(records[rows], records[rows], gps[rows], gps[rows], upper_triangle=True)
            parts.append(np.array(scores)[:, *np.triu_indices(len(rows), 1)])
            sources += [source] * parts[-1].shape[1]
        return Scores(*np.hstack(parts)), np.array(sources)


def draw_events(survey: Survey, sources: int, seed: int, *, paired: bool) -> pd.DataFrame:
    """Return a row for each detected image of this many sources, which are lensed if `paired`."""
    return detected_images([draw_sources(survey, sources, np.random.default_rng(seed), paired=paired)])


def draw_universe(survey: Survey, rounds: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the events detected among `rounds` x TRIALS lensed sources, and among as many unlensed ones."""
    rng = np.random.default_rng(0)
    images, singles = (
        detected_images([try_sources(survey, TRIALS, rng, paired=paired) for _ in range(rounds)])
        for paired in (True, False)
    )
    return images, singles


def plain_times(pool: Pool, rng: np.random.Generator) -> Array:
    """Draw a time in its window for each event by rejection, until it has the event's own live detectors."""
    own, times = pool.on_times.at(pool.gps), rng.uniform(*pool.spans.T)
    while (wrong := (pool.on_times.at(times) != own) & (own != 0)).any():
        times[wrong] = rng.uniform(*pool.spans[wrong].T)
    return times


def draw_posteriors(survey: Survey, truth: pd.DataFrame, samples: int, seed: int) -> Iterator[Posterior]:
    """Yield simulated posterior samples for each row of `truth`."""
    for row, event in enumerate(truth.to_dict("records")):
        grid = survey.grids[event["network"]]
        data = event_data(event, row, grid, seed)
        yield draw_samples(data, grid, samples, np.random.default_rng([seed, row + 1]))


def fit_events(posteriors: Iterable[Posterior], scanner: Scanner) -> Array:
    """Return the record [event, value] that a scan would fit to each posterior."""
    return np.array([summarise_event(posterior, scanner.tables).record for posterior in posteriors])


def reweigh_events(records: Array, scanner: Scanner) -> Array:
    """Return records that were fitted under another model, reweighted to the scanner's."""
    return np.array([reweigh_summary(record, scanner.tables).record for record in records])
