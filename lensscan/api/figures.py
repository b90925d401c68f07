"""The public functions that show a scan's findings: `source`, `plot` and `report`."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.figure import Figure

from lensscan.api.tables import DEFAULT_PAIRS
from lensscan.errors import whole_number
from lensscan.files import check_writable
from lensscan.reporting.export import SOURCE_FILES, source_summary, write_source
from lensscan.reporting.page import DEFAULT_TOP, write_report
from lensscan.reporting.plots.kinds import draw
from lensscan.results.candidate import DEFAULT_SAMPLES, Candidate
from lensscan.results.dataset import opened

if TYPE_CHECKING:
    from xarray import Dataset


logger = logging.getLogger(__name__)

_SAMPLE_RANGE = (1000, 250_000)  # Fewer samples make no sky map, and more would repeat the proposals.


def source(
    store: str | Path | Dataset,
    *events: str,
    output: str | Path | None = None,
    samples: int = DEFAULT_SAMPLES,
    seed: int = 0,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Infer the source of one to four events, taken as its lensed images.

    The posterior is under the store's model, and needs no sample file. Lensing hides the redshift, so
    source-frame masses and absolute magnifications are only as good as that model.

    Parameters
    ----------
    store : str, Path or xarray.Dataset
        A store's path, or the dataset that `scan` or `open_scan` returned.
    *events : str
        One to four names, or starts of names that are unique. Images are numbered by arrival time.
    output : str or Path, optional
        A folder for the samples, the corner plot, the sky map and summary.json.
    samples : int, default 10000
        How many to draw, from 1,000 to 250,000.
    seed : int, default 0
        Fixes the draws.
    overwrite : bool, default False
        Replace the files of an earlier run in `output`.

    Returns
    -------
    pandas.DataFrame
        Equally weighted samples: the redshift, masses (Msun; detector frame unless they end in
        ``_source``), spin, angles (rad), and each image's magnification and apparent distance (Mpc).
        ``attrs`` holds all of summary.json, with the 90% sky areas, the intervals, any notices, and
        ``morse_difference`` with its ``morse_probability``, which are None without phases. Its
        ``log10_coherence`` is the one that `events`, `rank` or `multiplets` gives for these events.

    Raises
    ------
    InputError
        If a name is unknown or ambiguous, the events cannot have one source under the model, or `output`
        holds an earlier run and `overwrite` is not set.

    References
    ----------
    Lo and Magaña Hernandez, arXiv:2104.09339, Eqs. (19) to (27).

    Examples
    --------
    >>> best = lensscan.rank("scan.zarr", top=1).iloc[0]
    >>> samples = lensscan.source("scan.zarr", best["event_1"], best["event_2"], samples=1000)
    >>> len(samples)
    1000
    >>> samples.attrs["sky_area_90"] < max(samples.attrs["sky_area_90_alone"].values())
    True
    """
    samples, seed = whole_number("samples", samples, *_SAMPLE_RANGE), whole_number("seed", seed, 0)
    scan = opened(store)
    candidate = Candidate(scan, scan.find_events(events), samples=samples, seed=seed)
    folder = None if output is None else Path(output).expanduser()
    if folder is not None:
        for name in SOURCE_FILES:
            check_writable(folder / name, overwrite=overwrite)

    table, summary = pd.DataFrame(candidate.draws.columns), source_summary(candidate)
    table.attrs = dict(summary.items())
    for notice in summary["notices"]:
        logger.warning("%s", notice)
    if folder is not None:
        write_source(folder, candidate, summary)
    return table


def plot(store: str | Path | Dataset, kind: str, *events: str) -> Figure:
    """Draw one of the report's figures.

    Parameters
    ----------
    store
        A store's path, or the whole dataset that `scan` or `open_scan` returned.
    kind
        Of one to four events: "posteriors", "sky" or "corner". Of two events: "odds".
        Of the catalog: "matrix", "significance", "delays" or "rate".
        Of the model: "masses", "redshifts", "selection" or "epsilon".
    *events
        Their names, in any case, or the start of each. Without any, the best pair is drawn.

    Returns
    -------
    matplotlib.figure.Figure
        It shows itself in a notebook. pyplot does not manage it, so it needs no closing.

    Raises
    ------
    InputError
        If `kind` is unknown, a name fits no event or several, or the events do not suit the kind.

    References
    ----------
    Lo and Magaña Hernandez, arXiv:2104.09339. "odds" takes Eq. (8) apart, and "epsilon" is Eq. (B6).

    Examples
    --------
    >>> figure = lensscan.plot("scan.zarr", "odds")
    >>> figure.savefig("odds.pdf")
    """
    return draw(opened(store), kind, events)


def report(
    store: str | Path | Dataset,
    *,
    output: str | Path = "report.html",
    top: int = DEFAULT_TOP,
    by: str = "log10_odds",
    pair: Sequence[str] | Sequence[Sequence[str]] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Path:
    """Write what a scan found, why, and what it assumed, as one HTML page that works offline.

    Parameters
    ----------
    store
        A store's path, or the whole dataset that `scan` or `open_scan` returned. No sample file is needed.
    output
        The page to write. It is HTML, so a name such as report.pdf is refused.
    top
        How many of the best pairs to show in detail, up to 100.
    by
        The column that decides which pairs are the best, as for `rank`.
    pair
        The names of two events whose pair is to be shown first, or a list of such pairs.
    overwrite
        Whether to replace `output` if it exists.
    progress
        Whether to show a progress bar on standard error.

    Returns
    -------
    pathlib.Path
        The page's path.

    Raises
    ------
    InputError
        If `store` is not a whole, readable scan, a name fits no event or several, or `output` exists or
        cannot be written.

    References
    ----------
    Lo and Magaña Hernandez, arXiv:2104.09339.

    Examples
    --------
    >>> lensscan.report("scan.zarr", output="findings.html", top=1, progress=False).name
    'findings.html'
    """
    path = Path(output).expanduser()
    chosen: list[Any] = [] if pair is None else [pair] if isinstance(pair, str) else list(pair)
    if len(chosen) == 2 and all(isinstance(name, str) for name in chosen):
        chosen = [chosen]
    write_report(
        opened(store),
        path,
        top=top,
        by=by,
        chosen=chosen,
        group_pairs=DEFAULT_PAIRS,
        overwrite=overwrite,
        progress=progress,
    )
    return path
