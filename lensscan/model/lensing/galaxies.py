"""Galaxies as lenses: singular isothermal ellipsoids (SIE) with external convergence and shear.

Ellipticals and spirals have a constant comoving density, and velocity dispersions sigma = s sigma* with

    dn = phi* s^a exp(-s^b) b / Gamma(a / b) d ln s.

With q the axis ratio, 1 - q has a Rayleigh distribution whose scale falls with sigma. In a flat universe, a
galaxy at the fraction x of the source's comoving distance D has the Einstein radius 4 pi (sigma / c)^2
(1 - x). Its cross-section is the square of that times an area that depends on its shape alone, and its unit
of time is 16 pi^2 (sigma / c)^4 x (1 - x) D / c. So galaxies of one axis ratio differ only in scale, and are
solved together as one `Family`.

If the model has groups, a fraction of the galaxies are satellites, which feel their hosts' convergence and
shear. The groups' central galaxies must not count twice. So at each redshift, as many massive galaxies are
left out as there are groups.

To solve one lens, angles are in Einstein radii, the major axis is the first coordinate and e^2 = 1 - q^2.
At polar angle phi the convergence is R / (2 r), and the deflection a does not depend on the radius r:

    R(phi) = sqrt(q / (q^2 cos^2 phi + sin^2 phi)),
    a(phi) = sqrt(q) / e * (arcsin(e cos phi), arcsinh(e sin phi / q)).

With n = (cos phi, sin phi) and M the Jacobian of the surroundings alone, a source at s has an image at r n if
s + a = r M n with r > 0. So its images are the roots in phi of the cross product (s + a) x M n. With
k = n . M n, an image has the inverse magnification det M - R k / r, and arrives at -k r^2 / 2 plus a
constant, in the lens's unit of time.

For the sources on one line through the centre, four angles separate the roots: the two at which M n lies
along that line, and the two whose point of the caustic lies on it. Where the shear nearly cancels the
flattening, the caustic has small loops with further images, which are left out.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lensscan.model.cosmology import Cosmology
from lensscan.model.lensing.groups import HOST_VARIATES, group_density, host_fields
from lensscan.model.lensing.images import (
    FINE_STEP,
    LENS_FRACTIONS,
    MOST_IMAGES,
    UNIT_LATTICE,
    Family,
    LensedImages,
    bisect,
    draw_source_offsets,
    even_points,
    external_shear,
    histogram,
)
from lensscan.model.lensing.parameters import Lenses
from lensscan.model.numerics import MEGAPARSEC, SPEED_OF_LIGHT, Array

_OFF_AXIS = 1e-9  # rad: on an axis of symmetry, the angles that separate the roots would coincide

_AXIS_RATIO_NODES = 7  # of a Gauss-Legendre quadrature; a choice that trades accuracy for time
_BATCH_SIZE = 512  # sources in each batch behind each axis ratio; a choice that trades noise for time
_DISPERSIONS = np.geomspace(10, 3000, 1000)  # km/s: the nodes of the integral over sigma
_SPIRAL_DISPERSIONS = 91.5, 0.69, 2.10  # sigma* in km/s, a and b, from Chae (2010)
# The scatter of a central galaxy's sigma at one halo mass, in dex. It adds in quadrature the 0.07 at one
# stellar mass, and 0.3 times the stellar mass's own 0.15.
_CENTRAL_SCATTER = 0.08
# A choice: external convergence plus shear is limited to this. Nearer to its critical curve, the host itself
# is the lens.
_STRONGEST_FIELD = 0.7
_LEAST_FLATTENING = 0.05  # a floor on the Rayleigh scale, whose linear fit turns negative at 660 km/s


class Ellipsoids(NamedTuple):
    """A set of SIE lenses with the convergence and shear of their surroundings, as equally long columns."""

    axis_ratio: Array
    convergence: Array
    shear_1: Array
    shear_2: Array

    def select(self, rows: Array) -> "Ellipsoids":
        """Return the lenses that an index array or a boolean mask selects."""
        return Ellipsoids(*(column[rows] for column in self))

    def deflection(self, cos: Array, sin: Array) -> tuple[Array, Array]:
        """Return both components of the deflection a, at the polar angle with this cosine and sine."""
        eccentricity = np.maximum(np.sqrt(1 - self.axis_ratio**2), 1e-10)  # a sphere is the limit e -> 0
        scale = np.sqrt(self.axis_ratio) / eccentricity
        return scale * np.arcsin(eccentricity * cos), scale * np.arcsinh(eccentricity / self.axis_ratio * sin)

    def sheared(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return M times the vector (x, y), which is what the surroundings alone map it to."""
        sheet = 1 - self.convergence
        return (sheet - self.shear_1) * x - self.shear_2 * y, (sheet + self.shear_1) * y - self.shear_2 * x

    def critical_radius(self, cos: Array, sin: Array) -> Array:
        """Return the critical curve's radius R k / det M, at the polar angle with this cosine and sine."""
        along_x, along_y = self.sheared(cos, sin)
        radius = np.sqrt(self.axis_ratio / (self.axis_ratio**2 * cos**2 + sin**2))
        return radius * (cos * along_x + sin * along_y) / self.determinant

    def caustic(self, angle: Array) -> tuple[Array, Array]:
        """Return the position of the source whose two images merge at this polar angle."""
        cos, sin = np.cos(angle), np.sin(angle)
        (along_x, along_y), (deflection_x, deflection_y) = self.sheared(cos, sin), self.deflection(cos, sin)
        radius = self.critical_radius(cos, sin)
        return radius * along_x - deflection_x, radius * along_y - deflection_y

    @property
    def determinant(self) -> Array:
        """The determinant of M, which is the inverse magnification of the surroundings alone."""
        return (1 - self.convergence) ** 2 - self.shear_1**2 - self.shear_2**2


class SieSources:
    """The solver for sources that lie in a given direction, in radians, from the centre of each SIE lens.

    `caustics` is [1, source]: the distance of the caustic from the centre in that direction. A source beyond
    `outer_radius` has a single image. Both are in Einstein radii.
    """

    def __init__(self, lenses: Ellipsoids, direction: Array) -> None:
        self._lenses = lenses
        self._x, self._y = x, y = np.cos(direction + _OFF_AXIS), np.sin(direction + _OFF_AXIS)
        unsheared = lenses._replace(shear_1=-lenses.shear_1, shear_2=-lenses.shear_2).sheared(x, y)
        self._parallel = np.arctan2(unsheared[1], unsheared[0])

        def side(angle: Array) -> Array:
            caustic_x, caustic_y = lenses.caustic(angle)
            return caustic_x * y - caustic_y * x

        sign = np.where(side(self._parallel) > 0, 1, -1)
        self._merging = bisect(lambda angle: sign * side(angle), self._parallel, self._parallel + np.pi)
        self.caustics = np.hypot(*lenses.caustic(self._merging))[None]
        largest_deflection = lenses.deflection(np.zeros(1), np.ones(1))[1]
        self.outer_radius = np.maximum(largest_deflection, self.caustics[0])

    def images(self, offset: Array) -> LensedImages:
        """Return the images of sources at these offsets from the centres, with delays in each lens's unit."""
        x, y = offset * self._x, offset * self._y
        ends = np.transpose([self._parallel, self._merging])[:, [0, 1, 0, 1, 0]] + np.pi * (np.arange(5) // 2)
        # The sign is the same at the three parallel ends. Taking it once keeps rounding from changing that.
        positive = _misalignment(self._lenses, x, y, ends.T[[0, 1, 0, 3, 0]]).T > 0
        source, slot = np.nonzero(positive[:, :-1] != positive[:, 1:])

        lenses, x, y, falls = self._lenses.select(source), x[source], y[source], positive[source, slot]
        angle = bisect(
            lambda angle: _misalignment(lenses, x, y, angle),
            ends[source, slot + ~falls],
            ends[source, slot + falls],
        )
        cos, sin = np.cos(angle), np.sin(angle)
        (along_x, along_y), (deflection_x, deflection_y) = (
            lenses.sheared(cos, sin),
            lenses.deflection(cos, sin),
        )
        stretch = cos * along_x + sin * along_y
        radius = ((x + deflection_x) * cos + (y + deflection_y) * sin) / stretch

        magnification, arrival = np.full((2, len(offset), MOST_IMAGES), np.nan)
        magnification[source, slot] = (
            radius / (radius - lenses.critical_radius(cos, sin)) / lenses.determinant
        )
        arrival[source, slot] = np.where(radius > 0, -stretch * radius**2 / 2, np.nan)
        return LensedImages.by_arrival(magnification, arrival, (magnification < 0).astype(int))


def _misalignment(lenses: Ellipsoids, x: Array, y: Array, angle: Array) -> Array:
    """Return the cross product (s + a) x M n for a source at (x, y). It is zero at the angle of an image."""
    cos, sin = np.cos(angle), np.sin(angle)
    (along_x, along_y), (deflection_x, deflection_y) = lenses.sheared(cos, sin), lenses.deflection(cos, sin)
    return (x + deflection_x) * along_y - (y + deflection_y) * along_x


def galaxy_families(lenses: Lenses, cosmology: Cosmology, rng: np.random.Generator) -> list[Family]:
    """Return weighted lensed sources behind the model's galaxies, as one family for each axis ratio.

    If the model has groups, the satellites' families follow those of the field galaxies.
    """
    galaxies = _galaxy_density(lenses, cosmology)[:, None]
    if not lenses.groups:
        return _families(galaxies, lenses, None, rng)
    others = (1 - lenses.satellite_fraction) * galaxies
    field = others * (1 - _central_probability(others[:, 0], group_density(lenses, cosmology)))
    satellites, hosts = lenses.satellite_fraction * galaxies, partial(host_fields, lenses, cosmology)
    return _families(field, lenses, None, rng) + _families(satellites, lenses, hosts, rng)


def _central_probability(galaxies: Array, groups: Array) -> Array:
    """Return the probability [sigma, x] that a galaxy is the central one of a group.

    It is a soft step in sigma, placed so that there are as many central galaxies as groups.
    """
    from scipy.special import ndtr

    position = np.log10(_DISPERSIONS) / _CENTRAL_SCATTER
    centrals = galaxies @ ndtr(position[:, None] - position)  # for a step at each sigma
    return np.asarray(ndtr(position[:, None] - np.interp(-groups, -centrals, position)))


def _families(
    galaxies: Array, lenses: Lenses, hosts: Callable[[Array], Array] | None, rng: np.random.Generator
) -> list[Family]:
    """Return a family for each node of the quadrature over axis ratios.

    `galaxies` is the number per comoving Mpc^3 at [sigma, x]. `hosts` turns uniform numbers into the
    convergence and shear of satellites' hosts.
    """
    dispersion, x = _DISPERSIONS[:, None], LENS_FRACTIONS
    einstein_radius = 4 * np.pi * (1000 * dispersion / SPEED_OF_LIGHT) ** 2 * (1 - x)
    depth_per_area = galaxies * 1000.0**3 * (x * einstein_radius) ** 2 / len(x)
    unit_position = np.log10(time_unit(dispersion, x, 1.0)) / FINE_STEP

    nodes, weights = np.polynomial.legendre.leggauss(_AXIS_RATIO_NODES)
    half_range = (1 - lenses.min_axis_ratio) / 2
    families = []
    for axis_ratio, weight in zip(1 - half_range * (1 - nodes), half_range * weights, strict=True):
        probability = weight * axis_ratio_density(np.array(axis_ratio), dispersion, lenses)
        units = histogram(depth_per_area * probability, (unit_position, UNIT_LATTICE))
        if not (depth := units.sum()):
            continue
        points, batch = even_points(4 + HOST_VARIATES, _BATCH_SIZE, rng)
        fields = np.vstack([np.zeros(len(batch)), external_shear(points[2:4], lenses.shear)])
        if hosts is not None:
            fields += hosts(points[4:])
        fields /= np.maximum((fields[0] + np.hypot(*fields[1:])) / _STRONGEST_FIELD, 1)
        # Opposite sources have the same images, and mirrored ones those of an equally likely shear.
        sources = SieSources(Ellipsoids(np.full(len(batch), axis_ratio), *fields), np.pi / 2 * points[1])
        offset, area = draw_source_offsets(points[0], sources.outer_radius, sources.caustics)
        families.append(Family(sources.images(offset), depth * area / len(area), batch, units / depth))
    return families


def time_unit(dispersion: Array | float, distance_fraction: Array | float, distance: Array | float) -> Array:
    """Return an SIE's unit of time in seconds, from sigma in km/s, x, and the distance D in Mpc.

    D is the source's comoving distance, and x is the lens's comoving distance over D.
    """
    geometry = distance_fraction * (1 - distance_fraction) * distance * MEGAPARSEC / SPEED_OF_LIGHT
    return np.asarray(16 * np.pi**2 * (1000 * dispersion / SPEED_OF_LIGHT) ** 4 * geometry)


def axis_ratio_density(axis_ratio: Array, dispersion: Array, lenses: Lenses) -> Array:
    """Return p(q | sigma), with sigma in km/s. It is normalised from the model's least axis ratio to 1."""
    scale = np.maximum(lenses.flattening + lenses.flattening_slope * dispersion, _LEAST_FLATTENING)
    kept = -np.expm1(-(((1 - lenses.min_axis_ratio) / scale) ** 2) / 2)
    flattening = (1 - axis_ratio) / scale
    return flattening * np.exp(-(flattening**2) / 2) / (scale * kept)


def _galaxy_density(lenses: Lenses, cosmology: Cosmology) -> Array:
    """Return the number of galaxies per comoving Mpc^3 in the bin around each of _DISPERSIONS."""

    def fractions(scale: float, a: float, b: float) -> Array:
        s = _DISPERSIONS / scale
        return s**a * np.exp(-(s**b)) * b / math.gamma(a / b) * np.log(s[1] / s[0])

    ellipticals = fractions(lenses.dispersion_scale, lenses.dispersion_slope, lenses.dispersion_cutoff)
    both = lenses.elliptical_density * ellipticals + lenses.spiral_density * fractions(*_SPIRAL_DISPERSIONS)
    return both * (cosmology.H0 / 100) ** 3
