"""A model's sources and their images, as probability densities and random draws.

Mergers have p(z) ~ R(z) (dV_c / dz) / (1 + z), Eq. (23) of the paper. With tau the probability of strong
lensing, the lensed ones follow tau p(z), Eq. (24), and the others (1 - tau) p(z), Eq. (25).

"The paper" is Lo and Magaña Hernandez, arXiv:2104.09339.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from lensscan.model.cosmology import Cosmology
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.lensing.faint_images import LEAST_MAGNIFICATION, draw_faint, faint_density
from lensscan.model.lensing.images import FAINTEST, IMAGE_TYPES, LensedImages, equal_types, morse_fractions
from lensscan.model.lensing.magnifications import MultipletClasses, PairClasses, at_delay
from lensscan.model.lensing.systems import LensSystems, builtin_systems, table_systems
from lensscan.model.numerics import Array, Tabulated
from lensscan.model.population.definition import Model
from lensscan.model.population.redshift import MAX_REDSHIFT

Times = Sequence[float] | Array  # the images' arrival times in seconds, in any order
Part = TypeVar("Part")


class Population:
    """The sources of a model, lensed and unlensed.

    The tables of their images depend on a network, so they are given. `LensingModel` computes them.
    """

    def __init__(
        self,
        model: Model,
        delays: DelayDistribution | None = None,
        *,
        pair_classes: PairClasses | None = None,
        pair_types: Array | None = None,
    ) -> None:
        self.model = model
        self._delays, self._classes = delays, pair_classes
        self._pair_types = pair_types if model.has_lens_types else equal_types(2)[None]
        self.cosmology = Cosmology(model.cosmology.H0, model.cosmology.Om0)
        self.redshifts = np.geomspace(1e-5, MAX_REDSHIFT, 4096)
        self._masses = model.masses.distribution()
        self._by_lensing = {
            lensed: Tabulated(self.redshifts, self._merger_count(self.redshifts, lensed))
            for lensed in (False, True)
        }
        unlensed, lensed = self._by_lensing[False].total, self._by_lensing[True].total
        self.mean_optical_depth = lensed / (lensed + unlensed)
        fraction = model.lone_image_fraction
        self.lone_image_fraction = self.mean_optical_depth if isinstance(fraction, str) else fraction

    @property
    def delays(self) -> DelayDistribution | None:
        """The distribution of the delay between two detected images, if it was given."""
        return self._delays

    def mass_density(self, mass_1: Array, mass_2: Array) -> Array:
        """Return the density of source-frame masses, per Msun^2."""
        return self._masses.density(mass_1, mass_2)

    def draw_masses(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw `count` pairs of source-frame masses in Msun, and return the primaries and the secondaries."""
        return self._masses.draw(count, rng)

    def spin_ratio(self, chi_eff: Array, mass_ratio: Array) -> Array:
        """Return the population's p(chi_eff | q) divided by that of the reference prior."""
        return self.model.spins.ratio(chi_eff, mass_ratio)

    @property
    def lens_systems(self) -> LensSystems:
        """The weighted systems of images behind the user's table of lenses, or else the built-in ones."""
        magnification = self.model.magnification
        if magnification.pairs is None:
            return builtin_systems(self.model.lenses, self.cosmology)
        return table_systems(magnification.pairs, magnification.pairs_per_source, self.cosmology)

    def draw_images(self, redshift: Array, rng: np.random.Generator) -> LensedImages:
        """Draw all the images of lensed sources at these redshifts, before any detection. Delays are in s."""
        images = self.lens_systems.draw(self.cosmology.comoving_distance(redshift), rng)
        if self.model.has_lens_types:
            return images
        types = rng.integers(IMAGE_TYPES, size=images.exists.shape)
        return images._replace(morse_index=np.where(images.exists, types, -1))

    @property
    def pair_classes(self) -> PairClasses:
        """The joint distribution of two images' magnifications and delay, for a model that links them."""
        return self._given(self._classes)

    @property
    def pair_types(self) -> Array:
        """The probabilities [row, earlier type, later type] of a detected pair's image types.

        There is a row for each point of DELAY_LATTICE, or one row if the delay does not matter.
        """
        return self._given(self._pair_types)

    @property
    def morse_fractions(self) -> Array:
        """The probabilities [row, 4] that the later image's Morse phase leads by 0 to 3 quarter turns.

        The rows are those of `pair_types`.
        """
        return morse_fractions(self.pair_types)

    @property
    def multiplet_sizes(self) -> list[int]:
        """The numbers of images beyond two for which the model takes anything from its lenses."""
        magnification = self.model.magnification
        uses_lenses = magnification.depends_on_delay or self.model.has_lens_types
        return [images for images in (3, 4) if uses_lenses and magnification.lenses_describe(images)]

    @property
    def multiplets(self) -> Mapping[int, MultipletClasses]:
        """The joint distribution of delays, magnifications and types, for each of `multiplet_sizes`."""
        return self._given(None if self.multiplet_sizes else {})

    def follows_lenses(self, images: int) -> bool:
        """Return whether this many images have the lenses' magnifications, and not the power law."""
        magnification = self.model.magnification
        return magnification.depends_on_delay and magnification.lenses_describe(images)

    def image_classes(self, images: int) -> PairClasses | MultipletClasses:
        """Return the joint distribution of the magnifications and delays of this many images."""
        return self.pair_classes if images == 2 else self.multiplets[images]

    def magnification_density(self, magnifications: Array, *, times: Times | None = None) -> Array:
        """Return the joint density of magnifications [image, ...], given the images' arrival times.

        Without times, or unless `follows_lenses`, it is the power law: Eqs. (38), (39) and (D2) of the paper.
        The model's `faint_fraction` of the sources then have a faint image instead.
        """
        if times is not None and self.follows_lenses(len(times)):
            in_order = np.asarray(magnifications)[np.argsort(times, kind="stable")]
            return self.image_classes(len(times)).density(in_order, np.sort(times) - min(times))
        least, faint = self.model.magnification.minimum, self.model.magnification.faint_fraction
        each = 2 * least**2 / np.maximum(magnifications, least) ** 3 * (np.asarray(magnifications) >= least)
        if not faint:
            return np.prod(each, axis=0)
        return (1 - faint) * np.prod(each, axis=0) + faint * faint_density(np.asarray(magnifications), least)

    def draw_magnifications(self, count: int, images: int, rng: np.random.Generator) -> Array:
        """Draw magnifications [source, image] from the `magnification_density` that is given no times."""
        least, faint = self.model.magnification.minimum, self.model.magnification.faint_fraction
        magnifications = least / np.sqrt(1 - rng.random((count, images)))
        if faint:
            chosen = np.flatnonzero(rng.random(count) < faint)
            magnifications[chosen] = draw_faint(chosen.size, images, least, rng)
        return magnifications

    def least_magnifications(self, *, times: Times | None = None) -> list[float]:
        """Return the faintest image's magnifications at which `magnification_density` steps up, rising.

        The density is zero below the first.
        """
        if times is not None and self.follows_lenses(len(times)):
            return [FAINTEST]
        magnification = self.model.magnification
        return [LEAST_MAGNIFICATION] * (magnification.faint_fraction > 0) + [magnification.minimum]

    def type_probabilities(self, times: Times) -> Array:
        """Return the probabilities of detected images' types, with an axis for each image in `times`."""
        delays = np.sort(times) - min(times)
        if len(times) == 2:
            in_order = at_delay(self.pair_types, delays[1])
        elif self.model.has_lens_types and len(times) in self.multiplet_sizes:
            in_order = self.multiplets[len(times)].type_probabilities(delays)
        else:
            return equal_types(len(times))
        return in_order.transpose(np.argsort(np.argsort(times, kind="stable")))

    def mergers_per_year(self, rate: float | None = None, redshift: float = 0.0) -> float:
        """Return the number of mergers whose signals reach the Earth in a year, detected or not.

        The merger rate is scaled to `rate` per Gpc^3 per year at `redshift`, or else to the model's `local`.
        The result is NaN if there is no such value, or if the model has no mergers at that redshift.
        """
        rate = self.model.merger_rate.local if rate is None else rate
        shape = float(self.model.merger_rate.shape(np.array(redshift)))
        if rate is None or shape == 0:
            return np.nan
        return rate / shape * sum(part.total for part in self._by_lensing.values()) * 1e-9  # Gpc^3 per Mpc^3

    def optical_depth(self, redshift: Array) -> Array:
        """Return the probability tau that a source at each redshift is strongly lensed."""
        return self.model.optical_depth.at(redshift, self.cosmology)

    def redshift_density(self, redshift: Array, *, lensed: bool) -> Array:
        """Return the normalised p(z) of the lensed or the unlensed sources: Eq. (24) or (25) of the paper."""
        count = self._merger_count(np.minimum(redshift, MAX_REDSHIFT), lensed)
        return np.where(redshift <= MAX_REDSHIFT, count / self._by_lensing[lensed].total, 0.0)

    def draw_redshifts(self, count: int, rng: np.random.Generator, *, lensed: bool) -> Array:
        """Draw `count` redshifts from `redshift_density`."""
        return self._by_lensing[lensed].quantile(rng.random(count))

    def unlensed_density(self, mass_1: Array, mass_2: Array, distance: Array) -> Array:
        """Return the unlensed density of detector-frame masses and luminosity distance, per Msun^2 Mpc.

        This is Eq. (20) of the paper.
        """
        z = self.cosmology.redshift(distance)
        masses = self.mass_density(mass_1 / (1 + z), mass_2 / (1 + z)) / (1 + z) ** 2
        return masses * self.redshift_density(z, lensed=False) / self.cosmology.luminosity_distance_slope(z)

    def _given(self, part: Part | None) -> Part:
        if part is None:
            raise ValueError(f"The images of {self.model.name} depend on a network, so use a LensingModel.")
        return part

    def _merger_count(self, redshift: Array, lensed: bool) -> Array:
        """Return Eq. (23) of the paper up to a factor, times the probability of being lensed or of not."""
        depth = self.optical_depth(redshift)
        volume_time = self.cosmology.comoving_volume_slope(redshift) / (1 + redshift)
        return self.model.merger_rate.shape(redshift) * volume_time * (depth if lensed else 1 - depth)
