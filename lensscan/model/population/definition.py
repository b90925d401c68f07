"""The definition of a model, which holds every assumption about the sources, the lenses and detection.

Each class is one table of a model file. `Population` computes densities and draws from them.
"""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from lensscan.model.cosmology import Cosmology
from lensscan.model.lensing.parameters import Lenses, PairTable
from lensscan.model.population.masses import MassModel
from lensscan.model.population.redshift import MAX_REDSHIFT, MergerRate, OpticalDepth
from lensscan.model.population.spins import SpinModel, UniformSpins
from lensscan.model.section import Numbers, Section

PopulationDraws = dict[Literal["masses", "spins", "merger_rate"], dict[str, Numbers]]


class CosmologyParameters(Section):
    """The Hubble constant and the matter density of a flat Lambda-CDM universe."""

    H0: Annotated[float, Field(ge=10, le=200)]  # km / s / Mpc
    Om0: Annotated[float, Field(gt=0, le=1)]


class Magnification(Section):
    """The distribution of the images' magnifications.

    Each image has the density 2 minimum^2 mu^-3 above `minimum`, unless `depends_on_delay` is set. That
    holds for all but `faint_fraction` of the sources, which `model.lensing.faint_images` describes.
    """

    minimum: Annotated[float, Field(ge=0.1, le=100)]
    # The fraction of lensed sources that have an image below `minimum`. The default must stay zero, because a
    # model that was stored without this setting is read with it.
    faint_fraction: Annotated[float, Field(ge=0, lt=1)] = 0.0
    depends_on_delay: bool = False  # whether the magnifications are those of the lenses
    pairs: PairTable | None = None  # a user's lenses, which replace the built-in ones
    # the mean number of that table's rows for one lensed source
    pairs_per_source: Annotated[float, Field(gt=0, le=100)] = 1.0

    @model_validator(mode="after")
    def _pairs_are_counted_once(self) -> Self:
        if self.pairs is not None and self.pairs.system is not None and self.pairs_per_source != 1:
            raise ValueError(
                "a table of whole systems says how many pairs they have; remove pairs_per_source"
            )
        return self

    @model_serializer(mode="wrap")
    def _without_zero_fraction(self, serialize: SerializerFunctionWrapHandler) -> Any:
        """Leave out a `faint_fraction` of zero, so that the hashes in stores and saved analyses still fit."""
        return {key: value for key, value in serialize(self).items() if key != "faint_fraction" or value}

    def lenses_describe(self, images: int) -> bool:
        """Return whether the model's lenses give the distribution of this many images of one source."""
        return 2 <= images <= 4 and (self.pairs is None or self.pairs.describes(images))

    def notices(self, images: int) -> list[str]:
        """Return a notice for the user if this many images must follow the power law, not the lenses."""
        if not self.depends_on_delay or images == 1 or self.lenses_describe(images):
            return []
        return [
            f"The model's lenses have too few systems of {images} images. Here each magnification follows "
            f"mu^-3 above {self.minimum:g}, whatever the delays."
        ]


class Detection(Section):
    """The rule by which a signal counts as detected."""

    snr_threshold: Annotated[float, Field(ge=1, le=1000)]  # on the optimal network SNR
    duty_factors: bool  # whether detectors are off for part of a run
    earth_turns: bool  # whether the Earth turns between the images


class Model(Section):
    """Every assumption about the sources, the lenses and detection. It holds no code and no path."""

    name: str
    masses: Annotated[MassModel, Field(discriminator="kind")]
    spins: Annotated[SpinModel, Field(discriminator="kind")] = UniformSpins()
    merger_rate: Annotated[MergerRate, Field(discriminator="kind")]
    optical_depth: OpticalDepth
    magnification: Magnification
    lenses: Lenses = Lenses()
    cosmology: CosmologyParameters
    detection: Detection
    # The fraction of unrelated sources that are lensed but seen only once, or the mean optical depth.
    lone_image_fraction: Annotated[float, Field(ge=0, lt=1)] | Literal["optical-depth"]
    prior_odds: Annotated[float, Field(gt=0)] | None = None  # of a pair; None leaves them to the scan
    # Draws from the posterior of a population analysis, as the values of each setting that varies, by section
    # and key. A scan uses the medians alone, so the draws are left out when a model is hashed.
    population_draws: PopulationDraws | None = Field(default=None, exclude=True, repr=False)

    def __eq__(self, other: object) -> bool:
        """Return whether both models give the same scans, whatever their local rates and their draws."""
        return isinstance(other, Model) and self.model_dump() == other.model_dump()

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    @property
    def has_lens_types(self) -> bool:
        """Whether the image types come from the lenses. Otherwise all types are equally likely."""
        table = self.magnification.pairs
        return self.lenses.image_types == "lenses" and (table is None or table.image_type_1 is not None)

    @model_validator(mode="after")
    def _optical_depth_is_a_probability(self) -> Self:
        cosmology = Cosmology(self.cosmology.H0, self.cosmology.Om0)
        deepest = float(self.optical_depth.at(np.array(MAX_REDSHIFT), cosmology))
        if deepest >= 1:
            raise ValueError(
                f"optical_depth.coefficient gives a lensing probability of {deepest:.3g} "
                f"at redshift {MAX_REDSHIFT:g}; it must stay below 1"
            )
        return self
