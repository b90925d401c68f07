"""The figures of a whole catalog: its pair matrix, its odds against chance, its delays and its rate."""

from itertools import combinations_with_replacement, cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from lensscan.model.lensing.delays import SHORTEST_DELAY
from lensscan.model.numerics import DAY, Array
from lensscan.model.selection.exposure import detection_rate
from lensscan.model.selection.timing import unrelated_delay_density
from lensscan.reporting.plots.style import JOINT, LENSED, NETWORK_COLOURS, UNRELATED, label_of, new_figure
from lensscan.results.rate import Rate
from lensscan.results.scan import Scan
from lensscan.statistics.odds import catalog_terms
from lensscan.statistics.status import Status
from lensscan.store.networks import delays_of_networks

MOST_CELLS = 100  # along a side of the matrix
ODDS_STEP = 0.01
ODDS_EDGES = np.arange(-4000, 4001) * ODDS_STEP  # log10; the end bins take all that lies beyond
_ODDS_LABEL = "log$_{10}$ odds of lensing"
_COLOURS = "YlOrRd"
_COLOUR_RANGE = 8.0  # dex below the best pair that the colours span, at the least
_MOST_COUNTED = 100_000  # The curve of pairs against their odds ends at this number, far below any candidate.
_SCREENED = "#e6e8eb"
_DELAY_TICKS = {
    "1 s": 1.0,
    "1 min": 60.0,
    "1 h": 3600.0,
    "1 day": DAY,
    "30 d": 30 * DAY,
    "1 yr": 365.25 * DAY,
}


class Survey(NamedTuple):
    """What the figures need to know of all of a scan's pairs."""

    matrix: Array  # [earlier, later] in order of arrival: each cell's best log10_odds; NaN without a pair
    events_per_cell: int
    at_or_above: Array  # how many computed pairs reach each of ODDS_EDGES
    statuses: dict[Status, int]


def survey_pairs(scan: Scan, *, most_cells: int = MOST_CELLS) -> Survey:
    """Return the survey of a scan's finished pairs, from one walk over its tiles.

    A cell of the matrix is -inf if all its pairs were screened out or lie outside the model.
    """
    events_per_cell = -(-scan.n_events // most_cells)
    cell = np.argsort(np.argsort(scan.gps, kind="stable")) // events_per_cell
    side = int(cell.max()) + 1
    best, seen = np.full(side * side, -np.inf), np.zeros(side * side, bool)
    histogram, statuses = np.zeros(ODDS_EDGES.size, int), np.zeros(len(Status), int)
    shift = catalog_terms(scan.scalars)["log10_odds"]
    for reader in scan.finished_tiles(quiet=True)[0]:
        status, coherence, delay_prior = map(reader.read, ("status", "log10_coherence", "log10_delay_prior"))
        rows, columns = cell[reader.tile.rows, None], cell[reader.tile.columns]
        cells = np.minimum(rows, columns) * side + np.maximum(rows, columns)
        seen[cells[status != Status.PENDING]] = True
        statuses += np.bincount(status.ravel(), minlength=len(Status))
        computed = (status == Status.COMPUTED) & ~np.isnan(coherence)
        odds = (coherence[computed] + delay_prior[computed] + shift).astype(float)
        np.maximum.at(best, cells[computed], odds)
        bins = np.clip((odds - ODDS_EDGES[0]) / ODDS_STEP, 0, ODDS_EDGES.size - 1).astype(int)
        histogram += np.bincount(bins, minlength=ODDS_EDGES.size)
    statuses[Status.PENDING] += scan.n_pairs - statuses.sum()
    return Survey(
        np.where(seen, best, np.nan).reshape(side, side),
        events_per_cell,
        np.cumsum(histogram[::-1])[::-1],
        {status: int(statuses[status]) for status in Status},
    )


def odds_colours(odds: Array) -> dict[str, Any]:
    """Return the colour scale for a pair matrix with these log10 odds: its two ends, and its colours."""
    finite = odds[np.isfinite(odds)].astype(float)
    highest = finite.max() if finite.size else 0.0
    lowest = min(highest - _COLOUR_RANGE, np.median(finite) if finite.size else 0.0)
    return {
        "lowest": max(lowest, highest - 3 * _COLOUR_RANGE),
        "highest": highest,
        "colours": list(map(to_hex, colormaps[_COLOURS](np.linspace(0, 1, 48)))),
    }


def matrix_plot(survey: Survey) -> Figure:
    """Draw the odds of all pairs as a matrix, with the events in order of arrival."""
    scale = odds_colours(survey.matrix)
    lowest, highest = scale["lowest"], scale["highest"]
    shown = np.where(survey.matrix == -np.inf, lowest - 1, np.clip(survey.matrix, lowest, highest))
    end = len(shown) * survey.events_per_cell + 0.5
    with new_figure() as figure:
        axes = figure.subplots()
        image = axes.imshow(
            shown.T,
            cmap=colormaps[_COLOURS].with_extremes(under=_SCREENED, bad="white"),
            vmin=lowest,
            vmax=highest,
            extent=(0.5, end, end, 0.5),
            interpolation="nearest",
            aspect="auto",
        )
        figure.colorbar(image, label=_ODDS_LABEL)
        axes.set(xlabel="earlier event, in order of arrival", ylabel="later event")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def significance_plot(scan: Scan, survey: Survey) -> Figure:
    """Draw how many pairs reach each value of the odds, and how many would if nothing were lensed.

    The second curve needs a background and the size of the catalog.
    """
    counts, background = survey.at_or_above, None if scan.incomplete else scan.background
    shown = (counts > 0) & (counts <= _MOST_COUNTED) & (counts < counts[0] + (counts[0] == 1))
    shown &= counts > counts[-1]  # infinite odds stand in every count, and set no range
    highest = ODDS_EDGES[shown].max() if shown.any() else 0.0
    lowest = max(ODDS_EDGES[shown].min(initial=highest - 2), min(highest - _COLOUR_RANGE, -10))
    inside = (lowest <= ODDS_EDGES) & (highest + 0.1 * (highest - lowest) >= ODDS_EDGES)
    odds, counts = ODDS_EDGES[inside], counts[inside]
    floor = 0.5
    with new_figure() as figure:
        axes = figure.subplots()
        axes.step(odds, counts, where="post", color=JOINT, label="this catalog", zorder=3)
        if background is not None:
            expected = background.expected_count("log10_odds", odds)
            mean = np.where(expected.is_limit, np.nan, expected.value)
            limit = np.where(expected.is_limit, expected.value, np.nan)
            axes.plot(odds, mean, color=UNRELATED, label="expected by chance")
            band = mean - expected.error, mean + expected.error
            axes.fill_between(odds, *band, color=UNRELATED, alpha=0.25, linewidth=0)
            if expected.is_limit.any():
                axes.plot(odds, limit, ":", color=UNRELATED, label="its upper limit")
            floor = float(np.clip(np.min(expected.value) / 2, 1e-6, floor))
        axes.set(xlabel=_ODDS_LABEL, ylabel="pairs at or above", xlim=(odds[0], odds[-1]))
        axes.set_ylim(floor, 3 * max(counts[0], 2))
        axes.set_yscale("log")
        axes.legend(loc="upper right")
    return figure


def rate_plot(rate: Rate) -> Figure:
    """Draw the likelihood of the lensed pairs per event, its limit or interval, and the model's prediction.

    A posterior in the logarithm of the rate would show a peak even if nothing were lensed.
    """
    (rates, likelihood), summary = rate.curve, rate.summary
    lower, upper, label = 0.0, summary["pairs_per_event_limit"], "90% upper limit"
    if summary["significant_excess"]:
        (lower, upper), label = rate.posterior.interval, "90% interval"
    with new_figure() as figure:
        axes = figure.subplots()
        axes.semilogx(rates, likelihood, color=JOINT, label="likelihood")
        allowed = (lower <= rates) & (rates <= upper)
        axes.fill_between(rates, likelihood, where=allowed, color=UNRELATED, alpha=0.2, lw=0)
        axes.axvline(upper, color=UNRELATED, linestyle="--", label=label)
        if lower:
            axes.axvline(lower, color=UNRELATED, linestyle="--")
        axes.axvline(summary["model_pairs_per_event"], color=LENSED, label="the model")
        axes.set(xlabel="lensed pairs for each event", ylabel="relative likelihood", ylim=(0, None))
        figure.legend(loc="outside upper center", ncols=3, columnspacing=1, handlelength=1.2)
    return figure


def delay_densities(scan: Scan, delay: Array) -> dict[str, Array]:
    """Return the densities [lensed or unrelated, delay] per decade of delays in seconds, for each network.

    A pair counts for the network whose lensed delays it has. Each of the two densities integrates to one
    over all networks, and their ratio is the time-delay factor of a pair that one network saw.
    """
    networks, lenses, terms = scan.networks, delays_of_networks(scan.store), catalog_terms(scan.scalars)
    edges, rates = detection_rate(scan.model, scan.grids, scan.windows, scan.models.on_times)
    seen_by = networks.at((edges[1:] + edges[:-1]) / 2)
    rates = rates * 10 ** networks.alpha[seen_by, 0]
    events = rates * np.diff(edges)

    def among(*indices: int) -> Array:
        """Return the part of the unrelated density that has both events in these networks."""
        inside = np.isin(seen_by, indices)
        fraction = events[inside].sum() / events.sum()
        return fraction**2 * unrelated_delay_density(edges, rates * inside, delay) * delay * np.log(10)

    alone = [among(index) for index in range(len(networks.names))]
    densities = {name: np.zeros((2, delay.size)) for name in networks.delay_networks}
    for first, second in combinations_with_replacement(range(len(alone)), 2):
        unrelated = alone[first]
        if first != second:
            unrelated = np.maximum(among(first, second) - alone[first] - alone[second], 0)
        name = networks.delay_network([first, second])
        excess = networks.selection(first, second)[0] - terms["log10_bayes_factor"]
        factor = 10 ** (lenses[name].log10_density(delay) + terms["log10_time_delay_factor"] - excess)
        densities[name] += [unrelated * factor, unrelated]
    return densities


def delay_plot(scan: Scan, best: Array) -> Figure:
    """Draw the densities of lensed and unrelated delays, and the delay of each of the ranked pairs `best`.

    Each network has a colour, which a pair takes from the one whose lensed delays it has.
    """
    observed = np.maximum(scan.statistics(best)["delay_days"] * DAY, SHORTEST_DELAY)
    span = max(window.end for window in scan.windows) - min(window.start for window in scan.windows)
    delay = np.geomspace(SHORTEST_DELAY / 2, 1.3 * span, 600)
    curves = delay_densities(scan, delay)
    colours = dict(zip(curves, cycle(NETWORK_COLOURS), strict=False))
    own = map(scan.networks.delay_network, zip(*scan.seen_by[[best["row"], best["column"]]], strict=True))
    with new_figure() as figure:
        densities, pairs = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
        for name, (lensed, unrelated) in curves.items():
            densities.plot(delay, lensed, color=colours[name], linewidth=1.3)
            densities.plot(delay, unrelated, ":", color=colours[name], linewidth=1.3)
        densities.set(
            xscale="log", ylabel="per decade", yscale="log", ylim=(1e-5, 10), yticks=(1e-4, 1e-2, 1)
        )
        densities.minorticks_off()
        keys = [
            Line2D([], [], color=JOINT, label="if lensed"),
            Line2D([], [], color=JOINT, linestyle=":", label="if unrelated"),
            *(
                Line2D([], [], color=colours[name], ls="", marker="o", label=label_of(name))
                for name in curves
            ),
        ]
        figure.legend(handles=keys, loc="outside upper center", ncols=4, columnspacing=1, handlelength=1.2)
        ranks = np.arange(1, observed.size + 1)
        pairs.scatter(observed, ranks, s=9, color=[colours[name] for name in own], linewidths=0)
        pairs.set(yscale="log", ylim=(1.4 * max(observed.size, 10), 0.7), ylabel="rank", xlabel="delay")
        pairs.yaxis.set_major_formatter("{x:g}")
        pairs.set_xticks(list(_DELAY_TICKS.values()), list(_DELAY_TICKS))
        pairs.set_xlim(delay[0], delay[-1])
        pairs.minorticks_off()
    return figure
