"""One event's samples, and the reference prior that they are weighted to.

The reference prior is flat in detector-frame masses, grows as d^2, and is isotropic in orientation,
with isotropic spins of uniform size.
"""

from dataclasses import dataclass

from lensscan.model.arrays import Array

REFERENCE_MASS_DENSITY = 2 / 198**2  # per Msun^2: m1 >= m2, as if both ran from 2 to 200
REFERENCE_MAX_SPIN = 0.99
FEWEST_EFFECTIVE_SAMPLES = 20  # with fewer, an event is refused


@dataclass(frozen=True)
class Posterior:
    """Equally long columns of samples. With `weight` they follow likelihood x reference prior."""

    mass_1: Array  # Msun, detector frame, mass_1 >= mass_2
    mass_2: Array
    luminosity_distance: Array  # Mpc, apparent
    ra: Array  # rad
    dec: Array  # rad
    weight: Array  # sample weight x reference prior / sampling prior; any positive scale
    chi_eff: Array | None = None  # None where the analysis had no spins, or fixed them
    cos_theta_jn: Array | None = None  # None where the inclination is not given

    def take(self, rows: Array | slice) -> "Posterior":
        """Those samples, in double precision."""
        given = {name: column for name, column in vars(self).items() if column is not None}
        return Posterior(**{name: column[rows].astype(float) for name, column in given.items()})
