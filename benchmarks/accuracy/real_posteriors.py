"""Check a scan on real events, where no exact answer exists.

    python -m benchmarks.accuracy.real_posteriors [--pairs N]

1. Each event's samples are split in two halves with no masses in common, which are scanned apart.
2. The O3 events' 90% sky areas are compared with those of their published maps.
3. The best 2-OGC pairs are compared with scikit-learn's mixtures in all eight coordinates at once.

The catalogs are read from LENSSCAN_DATA.
"""

import argparse
import sys
from pathlib import Path

import astropy_healpix
import numpy as np
import pandas as pd
from astropy.table import Table
from scipy.special import logsumexp
from scipy.stats import norm
from sklearn.mixture import GaussianMixture

from harness.checks import DATA, binomial_error, check_close, check_range, failures
from harness.events import read_all, scan_posteriors, tables_of
from harness.truth import LOUD
from lensscan.model.detectors.antenna import sky_vectors
from lensscan.model.numerics import Array, systematic_draws
from lensscan.model.population.lensed_density import lensed_table
from lensscan.model.population.spins import isotropic_chi_eff_score
from lensscan.model.posterior import REFERENCE_MASS_DENSITY, Posterior, primary_over_chirp_mass
from lensscan.statistics import coordinates
from lensscan.statistics.mixture import Mixture, log_product_weights, product
from lensscan.statistics.record import log_evidence
from lensscan.statistics.sky_map import SQUARE_DEGREES, sky_map_of_record

O3_MANIFEST = DATA / "o3" / "catalog.csv"
MODEL = "paper-log-uniform"  # of the comparison with scikit-learn
FITS, COMPONENTS, FITTED_SAMPLES, DRAWS = 3, 64, 15_000, 100_000

# What docs/evidence/accuracy.md states of the halves: the median and the largest difference in log10 C, and
# the fraction within their errors.
STATED = {"2-ogc": (0.065, 0.60, 0.69), "o3": (0.089, 0.55, 0.70)}
AREA_RATIOS = 1.02, 1.21  # the least and the largest (docs/evidence/strain.md)


def halves(posterior: Posterior, rng: np.random.Generator) -> list[Posterior]:
    """Return two halves of the samples. Repeated samples stay together."""
    groups = np.unique(posterior.mass_1, return_inverse=True)[1]
    in_first = (rng.permutation(groups.max() + 1) % 2 == 0)[groups]
    return [posterior.take(in_first), posterior.take(~in_first)]


def check_halves(name: str, posteriors: list[Posterior]) -> tuple[Array, Array, Array]:
    """Check that the halves agree on the loud pairs' C. Return the records of the whole and each half."""
    rng = np.random.default_rng(0)
    split = zip(*(halves(posterior, rng) for posterior in posteriors), strict=True)
    scans = [scan_posteriors(each, "default") for each in (posteriors, *split)]
    records, (whole, first, second) = zip(*scans, strict=True)
    loud = whole.log10_coherence > LOUD
    gap = np.abs(first.log10_coherence[loud] - second.log10_coherence[loud])
    error = np.hypot(first.log10_coherence_error, second.log10_coherence_error)[loud]
    median, largest, covered = STATED[name]
    print(f"{name}: {loud.sum()} pairs above {LOUD}")
    noise = np.median(rng.choice(gap, (1000, gap.size)), axis=1).std()  # a bootstrap
    check_range("the halves' median difference", np.median(gap), noise, high=median)
    check_range("their largest difference", gap.max(), error[gap.argmax()], high=largest)
    claim = "the fraction within their errors"
    check_close(claim, np.mean(gap < error), binomial_error(covered, gap.size), covered)
    return records


def published_area(path: Path) -> float:
    """Return the 90% area of a multi-order sky map, in square degrees."""
    table = Table.read(path)
    table.sort("PROBDENSITY", reverse=True)
    level, _ = astropy_healpix.uniq_to_level_ipix(np.asarray(table["UNIQ"], np.int64))
    area = astropy_healpix.nside_to_pixel_area(2**level).value
    return float(np.interp(0.9, np.cumsum(area * table["PROBDENSITY"]), np.cumsum(area)) * SQUARE_DEGREES)


def check_sky_areas(names: list[str], records: tuple[Array, Array, Array]) -> None:
    """Check the areas of the O3 events' fitted skies. The halves' areas give the fits' noise."""
    maps = pd.read_csv(O3_MANIFEST, index_col="name").loc[names, "skymap"]
    published = [published_area(O3_MANIFEST.parent / path) for path in maps]
    ratio, first, second = (
        np.array([[sky_map_of_record(one).area() for one in each] for each in records]) / published
    )
    claim = f"the 90% sky areas are {ratio.min():.2f} to {ratio.max():.2f} of the published ones"
    check_range(claim, ratio, np.std(first - second) / 2, low=AREA_RATIOS[0], high=AREA_RATIOS[1])


def whole_mixture(x: Posterior) -> Mixture:
    """Return the mean of FITS mixtures in all eight coordinates, each fitted to its own resample."""
    rng, ratio = np.random.default_rng(0), x.mass_2 / x.mass_1
    points = np.column_stack(
        [
            np.log(x.mass_1 / primary_over_chirp_mass(ratio)),
            coordinates.probit(ratio),
            isotropic_chi_eff_score(x.chi_eff, ratio),
            coordinates.probit((1 + x.cos_theta_jn) / 2),
            sky_vectors(x.ra, x.dec).T,
            np.log(x.luminosity_distance),
        ]
    )
    parts = []
    for seed in range(FITS):
        drawn = points[systematic_draws(x.weight, FITTED_SAMPLES, rng)]
        scale = drawn.std(axis=0)
        scale[4:7] = np.sqrt(np.sum(scale[4:7] ** 2)) / 3
        drawn[:, 4:7] *= rng.normal(1, coordinates.RADIAL_WIDTH, (FITTED_SAMPLES, 1))
        fit = GaussianMixture(COMPONENTS, random_state=seed, tol=2e-3).fit(drawn / scale)
        parts.append(
            (np.log(fit.weights_ / FITS), fit.means_ * scale, fit.covariances_ * np.outer(scale, scale))
        )
    return Mixture(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def slow_log10_evidence(first: Mixture, second: Mixture) -> float:
    """Return log10 of the lensed evidence, over both events' evidences under the reference prior."""
    rng = np.random.default_rng(0)
    log_weights = log_product_weights(Mixture(*(array[:, None] for array in first)), second, 7)
    whole = logsumexp(log_weights)
    chosen = rng.choice(log_weights.size, DRAWS, p=np.exp(log_weights.ravel() - whole))
    ours, theirs = np.unravel_index(chosen, log_weights.shape)
    x = product(first.take(ours), second.take(theirs), 7).draw_each(rng).T
    ratio = coordinates.mass_ratio_at(x[1])
    mass_1, distances = np.exp(x[0]) * primary_over_chirp_mass(ratio), np.exp(x[7:])
    prior = REFERENCE_MASS_DENSITY * mass_1**2 * np.prod(norm.pdf(x[1:4]), axis=0) / (4 * np.pi)
    density = lensed_table(tables_of(MODEL).population, 2).density(mass_1, mass_1 * ratio, list(distances))
    weight = density / (prior * REFERENCE_MASS_DENSITY * np.prod(distances, axis=0) ** 2)
    return float(np.log10(np.exp(whole) * weight.mean() / coordinates.radial_overlap(2)))


def check_whole_mixtures(events: list, count: int) -> None:
    """Check the `count` best pairs' C, without phases, against mixtures that drop no correlation."""
    records, values = scan_posteriors([event.posterior for event in events], MODEL)
    coherence = np.triu(values.log10_coherence - np.nan_to_num(values.log10_phase_factor), 1)
    best = np.unravel_index(np.argsort(-coherence, axis=None)[:count], coherence.shape)
    mixtures = {index: whole_mixture(events[index].posterior) for index in np.unique(best)}
    differences, errors = [], values.log10_coherence_error[best]
    print("pair, the scan's log10 C, its error, scikit-learn's")
    for i, j, error in zip(*best, errors, strict=True):
        unrelated = (log_evidence(records[i]) + log_evidence(records[j])) / np.log(10)
        slow = slow_log10_evidence(mixtures[i], mixtures[j]) - unrelated
        differences.append(coherence[i, j] - slow)
        names = " ".join(Path(events[index].info.file).stem for index in (i, j))
        print(f"  {names} {coherence[i, j]:.2f} {error:.2f} {slow:.2f}")
    # scikit-learn fits the same samples, so it is taken to be as noisy as the scan.
    check_close("the scan's log10 C less scikit-learn's", differences, np.sqrt(2) * errors, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pairs", type=int, default=10, help="to compare with scikit-learn's mixtures")
    options = parser.parse_args()
    ogc, o3 = read_all(DATA / "2-ogc"), read_all(O3_MANIFEST)
    check_halves("2-ogc", [event.posterior for event in ogc])
    records = check_halves("o3", [event.posterior for event in o3])
    check_sky_areas([event.info.name for event in o3], records)
    if options.pairs:
        check_whole_mixtures(ogc, options.pairs)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
