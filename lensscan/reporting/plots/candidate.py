"""The figures that explain a candidate's rank: its posteriors overlaid, and its odds factor by factor.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339. An image's apparent distance is its source's
luminosity distance over the square root of its magnification.
"""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator
from scipy.ndimage import gaussian_filter1d

from lensscan.model.numerics import Array
from lensscan.model.posterior import chirp_mass_of
from lensscan.reporting.plots.style import IMAGE_COLOURS, JOINT, image_labels, new_figure
from lensscan.reporting.wording import fixed
from lensscan.results.candidate import NO_SPIN_FLAGS, Candidate

_FOR, _AGAINST = "#2e8b57", "#b2453c"
_BINS = 120
# These figures are drawn at a click, so their margins are fixed: working them out would double the time.
_LEGEND_ROW = 0.065  # of the figure's height
_LOGARITHMIC = ("chirp_mass", "distance")


def posterior_plot(candidate: Candidate, *, together: bool = True) -> Figure:
    """Draw each event's chirp mass, mass ratio, chi_eff and distance under the reference prior.

    With `together`, the source's posterior under the lensed population is drawn over them.
    """
    curves: list[tuple[str, dict[str, Array]]] = []
    for colour, x, flags in zip(IMAGE_COLOURS, candidate.alone, candidate.flags, strict=False):
        own = {
            "chirp_mass": chirp_mass_of(x.mass_1, x.mass_2),
            "mass_ratio": x.mass_2 / x.mass_1,
            "distance": x.distances[0] / 1000,
        }
        curves.append((colour, own if NO_SPIN_FLAGS.intersection(flags) else own | {"chi_eff": x.chi_eff}))
    labels = image_labels(candidate.names)
    if together and candidate.has_source:
        common = {name for _, own in curves for name in own} - {"distance"}
        curves.append((JOINT, {name: candidate.draws.columns[name] for name in common}))
        title = "together" if len(labels) > 1 else "if lensed"
        labels.append(f"{title}: log$_{{10}}$ C = {fixed(candidate.coherence.log10)}")
    titles = {
        "chirp_mass": r"detector chirp mass [$M_\odot$]",
        "mass_ratio": "mass ratio",
        "chi_eff": r"$\chi_\mathrm{eff}$",
        "distance": "apparent distance [Gpc]",
    }
    top = 0.98 - _LEGEND_ROW * -(-len(labels) // 2)
    grid = {"left": 0.04, "right": 0.96, "bottom": 0.125, "top": top, "wspace": 0.14, "hspace": 0.55}
    with new_figure(layout="none") as figure:
        for axes, (name, title) in zip(
            figure.subplots(2, 2, gridspec_kw=grid).flat, titles.items(), strict=True
        ):
            samples = {colour: columns[name] for colour, columns in curves if name in columns}
            if name in _LOGARITHMIC:
                _overlay(axes, {colour: np.log10(values) for colour, values in samples.items()})
                _label_in_decades(axes)
            else:
                _overlay(axes, samples)
            axes.set_xlabel(title, fontsize=9, labelpad=2)
        handles = [Line2D([], [], color=colour) for colour, _ in curves]
        figure.legend(
            handles, labels, loc="upper left", ncols=2, columnspacing=1, handlelength=1.2, borderaxespad=0.1
        )
    return figure


def _overlay(axes: Axes, samples: Mapping[str, Array]) -> None:
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    axes.tick_params(labelsize=9)
    if not samples:
        axes.set_xticks([])
        axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)
    for colour, values in samples.items():
        density, edges = np.histogram(values, _BINS, tuple(np.quantile(values, [0.001, 0.999])), density=True)
        centres, density = (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(density, 4)
        axes.plot(centres, density, color=colour, linewidth=1.3)
        if colour != JOINT:
            axes.fill_between(centres, density, color=colour, alpha=0.2, linewidth=0)
    axes.set_ylim(bottom=0)


def _label_in_decades(axes: Axes) -> None:
    """Label an x axis that holds log10 of a quantity with round values of the quantity itself."""
    low, high = axes.get_xlim()
    steps = (1,) if high - low > 2.5 else (1, 3) if high - low > 1.5 else (1, 2, 5)
    ticks = LogLocator(subs=steps).tick_values(10**low, 10**high)
    if high - low < 0.8:
        ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(10**low, 10**high)
    ticks = [tick for tick in ticks if 10**low <= tick <= 10**high]
    axes.set_xticks(np.log10(ticks), [f"{tick:g}" for tick in ticks])


def odds_factors(pair: Mapping[str, float], scalars: Mapping[str, float]) -> dict[str, float]:
    """Return the terms that add up to a pair's log10_odds: Eq. (8) of the paper, with B taken apart."""
    phase = pair["log10_phase_factor"] if pair["morse_probability"] > 0 else None
    return {
        "Masses and spin": pair["log10_overlap"] - pair["log10_sky_overlap"],
        "Sky": pair["log10_sky_overlap"],
        "Distances and\npopulation": pair["log10_coherence"] - pair["log10_overlap"] - (phase or 0),
        **({} if phase is None else {"Phase": phase}),
        "Selection": pair["log10_selection_factor"],
        "Time delay": pair["log10_time_delay_factor"],
        "Prior odds": scalars["log10_prior_odds"],
    }


def odds_plot(pair: Mapping[str, float], scalars: Mapping[str, float]) -> Figure:
    """Draw `odds_factors` as bars, each from the end of the last. An infinite term gets no length."""
    factors = odds_factors(pair, scalars)
    terms = np.array(list(factors.values()))
    lengths = np.where(np.isfinite(terms), terms, 0)
    ends, total = np.cumsum(lengths), pair["log10_odds"]
    rows = np.arange(len(terms) + 1)
    with new_figure(layout="none") as figure:
        axes = figure.add_axes((0.31, 0.155, 0.52, 0.835))
        axes.use_sticky_edges = False
        axes.barh(rows[:-1], lengths, 0.62, ends - lengths, color=np.where(terms > 0, _FOR, _AGAINST))
        axes.barh(rows[-1], total if np.isfinite(total) else 0, 0.62, color=JOINT)
        axes.vlines(ends, rows[:-1], rows[1:], color=JOINT, linewidth=0.5)
        axes.axvline(0, color=JOINT, linewidth=0.8)
        axes.set_yticks(rows, [*factors, "Odds"])
        axes.set(ylim=(rows[-1] + 0.6, -0.6), xlabel="log$_{10}$ odds of lensing")
        values = axes.secondary_yaxis("right")
        values.set_yticks(rows, [_signed(value) for value in (*terms, total)])
        for side, spine in ((axes, "left"), (values, "right")):
            side.tick_params(axis="y", length=0)
            side.spines[spine].set_visible(False)
            side.get_yticklabels()[-1].set_fontweight("bold")
    return figure


def _signed(value: float) -> str:
    return "+" * int(value > 0) + fixed(value)
