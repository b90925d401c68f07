"""The figures of what a scan assumed: its masses, its redshifts, and what its detectors can see.

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339.
"""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lensscan.model.numerics import Array, Tabulated
from lensscan.model.population.redshift import MAX_REDSHIFT
from lensscan.model.population.sources import Population
from lensscan.model.selection.fractions import lensed_detections
from lensscan.model.selection.grid import SelectionGrid
from lensscan.reporting.plots.style import (
    JOINT,
    LENSED,
    MUTED,
    NETWORK_COLOURS,
    UNRELATED,
    label_of,
    new_figure,
)

_EPSILON_EDGES = np.geomspace(0.02, MAX_REDSHIFT, 37)
_NOISIEST = 0.35  # A bin of epsilon with a larger relative error is not drawn. This is a choice.
_REACH = 0.1  # the detection probability of the line drawn for each network


def mass_plot(population: Population) -> Figure:
    """Draw the model's densities of the primary and the secondary source-frame mass."""
    masses = population.model.masses
    edges = np.geomspace(masses.lightest / 1.1, masses.heaviest * 1.1, 601)
    mass, width = np.sqrt(edges[1:] * edges[:-1]), np.diff(edges)
    density = population.mass_density(mass[:, None], mass)
    density[np.diag_indices(mass.size)] /= 2  # m2 <= m1 fills half of these cells
    with new_figure() as figure:
        axes = figure.subplots()
        axes.loglog(mass, density @ width, color=JOINT, label="primary")
        axes.loglog(mass, width @ density, "--", color=MUTED, label="secondary")
        peak = (width @ density).max()
        axes.set(xlabel=r"source-frame mass [$M_\odot$]", ylabel=r"density [$M_\odot^{-1}$]")
        axes.set_ylim(peak * 1e-6, peak * 3)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.legend()
    return figure


def redshift_plot(population: Population) -> Figure:
    """Draw the redshift densities of lensed and of unlensed sources, and the optical depth."""
    z = np.linspace(0, MAX_REDSHIFT, 501)[1:]
    with new_figure() as figure:
        axes = figure.subplots()
        lines = axes.plot(
            z, population.redshift_density(z, lensed=False), color=UNRELATED, label="not lensed"
        )
        lines += axes.plot(z, population.redshift_density(z, lensed=True), color=LENSED, label="lensed")
        axes.set(xlabel="source redshift $z$", ylabel="$p(z)$", xlim=(0, MAX_REDSHIFT), ylim=(0, None))
        depth = axes.twinx()
        lines += depth.plot(z, population.optical_depth(z), ":", color=MUTED, label=r"$\tau(z)$")
        depth.set(ylabel=r"optical depth $\tau$", ylim=(0, None))
        depth.spines["right"].set_visible(True)
        axes.legend(handles=lines, loc="center right", bbox_to_anchor=(1, 0.4))
    return figure


def selection_plot(population: Population, grids: Mapping[str, SelectionGrid]) -> Figure:
    """Draw the detection probability of equal-mass binaries over total mass and distance.

    The last network's probability is shaded, and each network gets one contour. The distance is the apparent
    one: the luminosity distance over the square root of the magnification.
    """
    detection = population.model.detection
    # The probability's axes are [mass ratio, total mass, duty factors off or on, threshold distance], and the
    # last mass ratio is 1.
    maps = {
        name: (
            grid.total_mass,
            grid.threshold_distance / detection.snr_threshold / 1000,
            grid.detection_probability[-1, :, int(detection.duty_factors)].T,
        )
        for name, grid in grids.items()
    }
    last, (_, distance, probability) = list(maps.items())[-1]
    farthest = distance[probability.max(axis=1) > 0].max(initial=distance[0])
    with new_figure() as figure:
        axes = figure.subplots()
        shades = colormaps["Greys"](np.linspace(0, 0.6, 10))
        filled = axes.contourf(*maps[last], np.linspace(0, 1, 11), colors=shades)
        figure.colorbar(filled, label=f"detection probability, {label_of(last)}")
        handles = []
        for colour, (name, surface) in zip(itertools.cycle(NETWORK_COLOURS), maps.items(), strict=False):
            axes.contour(*surface, [_REACH], colors=[colour], linewidths=1.3)
            handles.append(Line2D([], [], color=colour, label=f"{label_of(name)}: {_REACH:.0%}"))
        axes.set(xscale="log", yscale="log", ylim=(farthest / 500, 2 * farthest))
        axes.set(xlabel=r"detector-frame total mass [$M_\odot$]", ylabel="apparent distance [Gpc]")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
        axes.legend(handles=handles, loc="upper left", handlelength=1, fontsize=8, labelspacing=0.2)
    return figure


def detected_fraction_by_redshift(
    population: Population, grid: SelectionGrid, edges: Array
) -> tuple[Array, Array]:
    """Return epsilon(z), Eq. (B6) of the paper, and its error, in the redshift bins between `edges`.

    epsilon is the probability that both images of a lensed source at redshift z are detected. Its mean over
    all lensed sources, beta, is a Monte Carlo sum. Each bin gets the terms of that sum that fall in it,
    divided by the fraction of the lensed sources that lie in it.
    """
    sources, probability = lensed_detections(population, [grid, grid])
    terms = sources.weight * probability / probability.size
    nodes = population.redshifts
    within = np.diff(Tabulated(nodes, population.redshift_density(nodes, lensed=True)).cdf(edges))
    sums, squares = (np.histogram(sources.redshift, edges, weights=w)[0] for w in (terms, terms**2))
    within = np.where(within > 0, within, np.nan)
    return sums / within, np.sqrt(squares) / within


def epsilon_plot(population: Population, grids: Mapping[str, SelectionGrid]) -> Figure:
    """Draw the fraction of lensed sources with both images detected, over redshift and for each network."""
    z = np.sqrt(_EPSILON_EDGES[1:] * _EPSILON_EDGES[:-1])
    with new_figure() as figure:
        axes = figure.subplots()
        lines = []
        for colour, (name, grid) in zip(itertools.cycle(NETWORK_COLOURS), grids.items(), strict=False):
            fraction, error = detected_fraction_by_redshift(population, grid, _EPSILON_EDGES)
            fraction[~(error < _NOISIEST * fraction)] = np.nan
            lines += axes.loglog(z, fraction, color=colour, label=label_of(name))
            axes.fill_between(z, fraction - error, fraction + error, color=colour, alpha=0.25, linewidth=0)
        axes.set(xlabel="source redshift $z$", ylabel=r"$\epsilon(z)$: both images detected")
        axes.set(xlim=(z[0], MAX_REDSHIFT), ylim=(max(axes.get_ylim()[0], 1e-10), 2))
        axes.xaxis.set_major_formatter("{x:g}")
        sources = axes.twinx()
        fine = np.geomspace(z[0], MAX_REDSHIFT, 200)
        density = population.redshift_density(fine, lensed=True)
        lines += sources.plot(fine, density, ":", color=MUTED, label="$p(z)$")
        sources.set(ylabel="$p(z)$ if lensed", ylim=(0, None))
        sources.spines["right"].set_visible(True)
        axes.legend(handles=lines, loc="lower left")
    return figure
