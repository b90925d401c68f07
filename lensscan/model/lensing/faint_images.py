"""The magnifications of the lensed sources that have an image below the power law's least magnification.

The power law 2 mu_min^2 mu^-3 describes images near a caustic. Real lenses also make saddles and maxima that
are demagnified, and a sensitive network detects them. So a fraction of the sources gets a broad distribution
instead. Any of their N images is equally likely to be the faintest. With mu its magnification, and x another
image's magnification over mu,

    p(mu) = 1 / (mu ln(mu_min / LEAST_MAGNIFICATION))      from LEAST_MAGNIFICATION to mu_min,
    p(x)  = 2 (1 + c)^2 / (x + c)^3 = 2 x^-3 boost(x)      for x > 1.

The power law itself gives these ratios the density 2 x^-3, which is the case c = 0.
"""

import numpy as np

from lensscan.model.numerics import Array

# A choice: a fainter image is detected only if its source would have an SNR of over 250 without the lens.
LEAST_MAGNIFICATION = 1e-3
# This is c. It makes the median ratio 5.6. That of a singular isothermal sphere's two images is 5.8.
_RATIO_SCALE = 10.0


def ln_range(minimum: float) -> float:
    """Return the width in ln mu of the range of the faintest magnification, which ends at `minimum`."""
    return float(np.log(minimum / LEAST_MAGNIFICATION))


def ratio_boost(ratios: Array) -> Array:
    """Return the product of boost(x) over all the images but the faintest.

    `ratios` [image, ...] holds each image's magnification over the faintest's, including that one's own 1.
    """
    return (1 + _RATIO_SCALE) * np.prod((1 + _RATIO_SCALE) ** 2 / (1 + _RATIO_SCALE / ratios) ** 3, axis=0)


def faint_density(magnifications: Array, minimum: float) -> Array:
    """Return the joint density of the magnifications [image, ...] of a source that has a faint image."""
    images, lowest = len(magnifications), magnifications.min(axis=0)
    inside = (lowest >= LEAST_MAGNIFICATION) & (lowest < minimum)
    magnifications = np.maximum(magnifications, LEAST_MAGNIFICATION)
    ratios = magnifications / magnifications.min(axis=0)
    shape = np.prod(2 / (ratios**2 * magnifications), axis=0) * ratio_boost(ratios)
    return inside * shape / (2 * images * ln_range(minimum))


def draw_faint(count: int, images: int, minimum: float, rng: np.random.Generator) -> Array:
    """Draw magnifications [source, image] from `faint_density`."""
    ratios = (1 + _RATIO_SCALE) / np.sqrt(1 - rng.random((count, images))) - _RATIO_SCALE
    ratios[np.arange(count), rng.integers(images, size=count)] = 1
    return LEAST_MAGNIFICATION * np.exp(ln_range(minimum) * rng.random((count, 1))) * ratios
