"""The public functions that give tables of a scan: `rank`, `events`, `multiplets` and `rate`.

`rank` must start quickly, so what only the others need is imported inside them.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from lensscan.errors import InputError, whole_number
from lensscan.reporting.tables import PAPER, save_table, with_columns
from lensscan.results.dataset import opened
from lensscan.results.ranking import DEFAULT_TOP, MoreColumns, pair_filter, ranked_tables
from lensscan.results.rate import NO_EXCESS, infer_rate, keep_probabilities

if TYPE_CHECKING:
    from xarray import Dataset

    from lensscan.model_files.loading import ModelLike
    from lensscan.results.scan import Scan

logger = logging.getLogger(__name__)

DEFAULT_PAIRS = 20  # that `multiplets` starts from. It is a choice, which trades time for a wider search.


def rank(
    store: str | Path | Dataset,
    *,
    top: int | None = DEFAULT_TOP,
    by: str = "log10_odds",
    event: str | Sequence[str] | None = None,
    min_p_astro: float | None = None,
    min_delay: float | None = None,
    max_delay: float | None = None,
    run: str | Sequence[str] | None = None,
    model: ModelLike | Sequence[ModelLike] | None = None,
    population_draws: int | None = None,
    columns: str | Sequence[str] | None = None,
    output: str | Path | None = None,
    overwrite: bool = False,
    iterator: bool = False,
) -> Any:
    """List a scan's pairs, best first.

    Parameters
    ----------
    store
        A store's path, or the whole dataset that `scan` or `open_scan` returned.
    top
        How many pairs to give. Pairs that were screened out are left out, unless this is None, which gives
        every finished pair.
    by
        The column to rank by, falling: "delay_days" or any whose name starts with `log10_`.
    event
        One event, for its partners whether earlier or later. Two events, for that pair, even if it was
        screened out; more, for the pairs among them. A name may be in any case, or cut short.
    min_p_astro
        The least p_astro that both events must have. Events without one are left out.
    min_delay
        The least time between the two events, in days.
    max_delay
        The greatest time between them, in days.
    run
        The observing run, or runs, in which both events must lie. "O3" stands for O3a and O3b.
    model
        Another model, as for `scan`, or a list of them. Each adds the listed pairs' `log10_bayes_factor_M`
        and `log10_odds_M`, where M is its name with _ for -. The ranking stays that of the store's model.
    population_draws
        How many draws from a population's posterior to marginalise B over, which adds
        `log10_bayes_factor_marginal` and the draws' 90% range, `log10_bayes_factor_lower` and `_upper`.
        The posterior is the `population` of a model given here, or else of the store's.
    columns
        The columns to give, in this order. None gives all. "paper" gives the main ones rounded to their
        errors, with ``attrs["caption"]``; in a .tex file they are a typeset table for a journal.
    output
        A file to write the table to as well, whose name ends in .csv, .parquet, .tex, .json or .txt.
    overwrite
        Whether to replace `output` if it exists.
    iterator
        Whether to return an iterator over consecutive parts of the table, for a ranking that is too long to
        hold in memory. It cannot be combined with `output`.

    Returns
    -------
    pandas.DataFrame
        One row for each pair. `event_1` is the earlier event. `log10_coherence` is the coherence ratio C,
        `log10_bayes_factor` adds selection, and `log10_odds` adds the time delay and the prior odds. Once
        the store has a `background`, each pair also has its false-positive and false-alarm probabilities.
        The `log10_joint_` columns are empty until `joint` has analysed the pair, and a ranking by them lists
        only such pairs unless `top` is None. docs/ranking.md describes every column.

    Raises
    ------
    InputError
        If `store` is not a whole, readable scan, a name fits no event or several, an option has a value
        that is not allowed, or `output` cannot be written.

    References
    ----------
    Lo and Magaña Hernandez, arXiv:2104.09339. The odds are Eq. (8).

    Examples
    --------
    >>> best = lensscan.rank("scan.zarr", top=1)
    >>> bool(best["log10_coherence"][0] > 0)
    True
    >>> partners = lensscan.rank("scan.zarr", event=best["event_1"][0], top=None)
    >>> len(partners)
    7
    """
    if iterator and output is not None:
        raise InputError("rank gives either an iterator or an output file. Leave one of them out.")
    scan = opened(store)
    only = pair_filter(
        scan, event=event, min_p_astro=min_p_astro, min_delay=min_delay, max_delay=max_delay, run=run
    )
    parts = ranked_tables(scan, top, by, only, _under_other_models(scan, model, population_draws))
    if isinstance(columns, str) and columns == PAPER:
        from lensscan.reporting.paper import paper_table

        parts = iter([paper_table(scan, parts, by)])
    else:
        parts = (with_columns(part, columns) for part in parts)
    if iterator:
        return parts
    table = pd.concat(parts, ignore_index=True)
    if output is not None:
        save_table([table], output, overwrite=overwrite)
    return table


def _under_other_models(scan: Scan, models: Any, draws: int | None) -> list[MoreColumns]:
    """Return what gives the columns that `rank`'s options `model` and `population_draws` ask for."""
    if models is None and draws is None:
        return []
    from lensscan.model_files.loading import load_model
    from lensscan.results.other_models import other_models
    from lensscan.results.population_draws import population_draws

    draws = None if draws is None else whole_number("population_draws", draws)
    models = [] if models is None else models if isinstance(models, list | tuple) else [models]
    others = other_models(scan, [*map(load_model, models)])
    more: list[MoreColumns] = [other.columns for other in others]
    if draws is not None:
        more.append(population_draws(scan, [other.models for other in others], draws).columns)
    return more


def events(
    store: str | Path | Dataset,
    *,
    columns: str | Sequence[str] | None = None,
    output: str | Path | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """List a scan's events, with what was found and assumed for each.

    Parameters
    ----------
    store
        A store's path, or the whole dataset that `scan` or `open_scan` returned.
    columns
        The columns to give, in this order. None gives all.
    output
        A file to write the table to as well, whose name ends in .csv, .parquet, .tex, .json or .txt.
    overwrite
        Whether to replace `output` if it exists.

    Returns
    -------
    pandas.DataFrame
        One row for each event, in the store's order: its name and GPS time, the sampling priors that were
        divided out, its Bayes factor for being a single lensed image, its flags and its file.
        The last column, ``why_no_phase``, says why its pairs do without its phases, and is empty otherwise.
        docs/store.md describes every column.

    Raises
    ------
    InputError
        If `store` is not a whole, readable scan, a column is unknown, or `output` cannot be written.

    References
    ----------
    Lo and Magaña Hernandez, arXiv:2104.09339. The single-image statistics are theirs for N = 1.

    Examples
    --------
    >>> lensscan.events("scan.zarr", columns=["name", "gps", "distance_prior", "flags"]).shape
    (8, 4)
    """
    from lensscan.pipeline.writing import why_no_phase

    scan = opened(store)
    table = with_columns(scan.event_table().assign(why_no_phase=why_no_phase(scan.store)), columns)
    if output is not None:
        save_table([table], output, overwrite=overwrite)
    return table


def multiplets(
    store: str | Path | Dataset, *, pairs: int = DEFAULT_PAIRS, progress: bool = True
) -> pd.DataFrame:
    """Find groups of three and four events that may be images of one source.

    Triples grow from a scan's best pairs, and quads from the best triples. Only the store is read.

    Parameters
    ----------
    store : str, Path or xarray.Dataset
        A store's path, or the dataset that `scan` or `open_scan` returned.
    pairs : int, default 20
        Start from this many best pairs by odds, and as many by Bayes factor. A group that holds none of
        them is missed, so set it above the number of lensed pairs that you expect.
    progress : bool, default True
        Show progress bars in a terminal.

    Returns
    -------
    pandas.DataFrame
        One row for each group, by falling ``log10_bayes_factor``, with ``event_1`` to ``event_4`` in order
        of time. A good pair lifts that factor with almost any third event, so read
        ``log10_over_best_split`` too: below zero, the smaller groups in ``best_split`` are the better
        account. ``false_alarm_probability`` is an upper limit on the chance of so good a group in an
        unlensed catalog, or around a smaller lensed group. docs/multiplets.md describes every column.
        ``attrs["notices"]`` holds any warnings.

    Raises
    ------
    InputError
        If the store cannot be read, or `pairs` is not a whole number above 0.

    References
    ----------
    Lo and Magaña Hernandez, arXiv:2104.09339, Eq. (17).

    Examples
    --------
    >>> groups = lensscan.multiplets("scan.zarr", pairs=1, progress=False)
    >>> triples = groups[(groups["images"] == 3) & (groups["log10_over_best_split"] > 0)]
    >>> list(triples.columns[:4])
    ['event_1', 'event_2', 'event_3', 'event_4']
    """
    from lensscan.progress import Display
    from lensscan.results.multiplets import search_groups

    pairs = whole_number("pairs", pairs)
    table = search_groups(opened(store), pairs, Display(visible=progress))
    for notice in table.attrs["notices"]:
        logger.warning("%s", notice)
    return table


def rate(store: str | Path | Dataset) -> pd.Series:
    """Infer the expected number of lensed pairs over the number of events.

    It uses every pair's odds. Pairs that share an event compete, a triple or a quad counts once, and an event
    may be noise as its `p_astro` allows. An event without a `p_astro` counts as certainly real, with a
    warning. It needs no background. In a store of over 3,000 events it also keeps the pairs'
    `catalog_probability`, which `rank` works out by itself for smaller ones.

    Parameters
    ----------
    store
        A store's path, or the dataset that `scan` or `open_scan` returned.

    Returns
    -------
    pandas.Series
        `finding` says in words what to quote. That is the 90% upper limit, `pairs_per_event_limit`, unless
        `significant_excess` is true. Then it is the 90% interval from `pairs_per_event_lower` to
        `pairs_per_event_upper`, whose median is `pairs_per_event`. `model_pairs_per_event` is what the
        model's prior odds predict. `events` is the sum of `p_astro`, and `prior` states the prior.
        `limit_over_model` is the limit as a multiple of the prediction. `merger_rate_limit` is the same limit
        on the mergers per Gpc^3 per year at `merger_rate_redshift`, for the model's lenses and rate's shape.

    Raises
    ------
    InputError
        If there is no store, some of its pairs are pending, or it has fewer than two events that the model
        can make unlensed.

    References
    ----------
    Lo and Magaña Hernandez, arXiv:2104.09339: each pair enters by its Bayes factor, Eq. (17), with the
    time-delay factor.

    Examples
    --------
    >>> found = lensscan.rate("scan.zarr")
    >>> bool(found["pairs_per_event_lower"] < 1 / 8 < found["pairs_per_event_upper"])
    True
    """
    found = infer_rate(opened(store))
    for notice in found.notices():
        logger.warning("%s", notice)
    if not found.posterior.significant:
        logger.warning(NO_EXCESS)
    keep_probabilities(found)
    return pd.Series(found.summary, name="rate")
