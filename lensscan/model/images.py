"""Weighted samples of one source that was seen as one or more images."""

from dataclasses import dataclass

from lensscan.errors import InputError
from lensscan.model.arrays import Array

MAX_IMAGES = 4  # as many as a galaxy makes


def check_image_count(count: int) -> None:
    if not 1 <= count <= MAX_IMAGES:
        raise InputError(f"{count} events were given. A source takes one to {MAX_IMAGES}.")


@dataclass(frozen=True)
class ImageSamples:
    """They follow the images' joint likelihood x the reference prior, with d^2 for each distance.

    The weights carry the evidence. With p the population's density of masses and distances, and its
    spin density over the reference prior's,

        mean(weight x p(m1, m2, d_1 .. d_N) x spin ratio / (REFERENCE_MASS_DENSITY x d_1^2 ... d_N^2))

    is the joint evidence, divided by each image's own evidence under the reference prior. The d^2 in
    those priors is left unnormalised, per Mpc^3.
    """

    mass_1: Array  # Msun, detector frame, mass_1 >= mass_2
    mass_2: Array
    chi_eff: Array
    cos_theta_jn: Array
    ra: Array  # rad
    dec: Array  # rad
    distances: Array  # [image, sample]: apparent luminosity distance, Mpc
    weight: Array
