"""Check that simulated samples are independent and miss no mode, and count detections against alpha and beta.

python -m benchmarks.accuracy.simulation [--events N] [--sources N] [--rounds N]
"""

import argparse
import sys
import time

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from harness.checks import FALSE_FAILURE, check, check_close, check_range, failures
from lensscan.cache.lensing_model import LensingModel
from lensscan.cache.selection import selection_grids
from lensscan.model.detectors.antenna import sky_vectors
from lensscan.model.detectors.times import Window
from lensscan.model.selection.fractions import alpha, images_beta
from lensscan.model_files.loading import load_model
from lensscan.simulation.drawing import detected_images
from lensscan.simulation.extrinsic import DetectorReadings, draw_extrinsic
from lensscan.simulation.measurement import draw_samples
from lensscan.simulation.sources import Survey, draw_sources, try_sources
from lensscan.simulation.tasks import event_data

SAMPLES, MANY_SAMPLES = 2_000, 100_000
EXTRA_SETS = 4
EDGE_ON = 0.15  # |cos(theta_jn)|
COLUMNS = ("mass_1", "mass_2", "chi_eff", "chi_diff", "luminosity_distance", "cos_theta_jn", "ra", "dec")
TRIALS = 500_000  # sources in each round

# What docs/evidence/calibration.md states.
INDEPENDENT_FRACTION = 0.98
LONELY_FRACTIONS = {"any": 4 / 600, "edge-on": 4 / 600}
OFFSETS = {  # log10 of the simulated over the computed alpha and beta
    "default": (0.03, -0.01),
    "galaxy": (0.03, -0.04),
    "paper-model-a": (0.01, -0.02),
    "paper-log-uniform": (-0.08, -0.12),
}


def survey_of(model: str, network: str) -> Survey:
    """Return a survey with one window, so long that no second image falls outside it."""
    grids = selection_grids([network])
    return Survey(
        LensingModel(load_model(model), grids[network]), grids, (Window("long", 1e9, 1e11, network),)
    )


def check_independence(network: str, events: int) -> None:
    """Check that an event's samples are nearly all distinct, and scatter as independent ones do."""
    survey, rng = survey_of("default", network), np.random.default_rng(0)
    grid = survey.grids[network]
    rows = detected_images([draw_sources(survey, events, rng, paired=False)]).to_dict("records")
    draw_samples(event_data(rows[0], 0, grid, 0), grid, 10, rng)  # compiles
    seconds, effective, scatter = [], [], []
    for index, row in enumerate(rows):
        start = time.process_time()
        data = event_data(row, index, grid, 0)
        drawn = draw_samples(data, grid, SAMPLES, rng)
        seconds.append(time.process_time() - start)
        copies = [np.unique(column, return_counts=True)[1] for column in (drawn.mass_1, drawn.ra)]
        effective.append(SAMPLES / max(counts @ counts for counts in copies))
        sets = [draw_samples(data, grid, SAMPLES, rng) for _ in range(EXTRA_SETS)]
        values = np.array([[getattr(one, name) for name in COLUMNS] for one in sets])
        scatter.append(np.mean(values.mean(axis=2).var(axis=0, ddof=1) * SAMPLES / values.var(axis=(0, 2))))
    print(
        f"{network}: an event takes {1e3 * np.mean(seconds):.0f} CPU ms, and at most {1e3 * max(seconds):.0f}"
    )
    # Repeats are a Poisson count, and each adds two to the sum of squared copies.
    error = np.sqrt(2 * (1 - INDEPENDENT_FRACTION) / SAMPLES)
    check_range("each event's effective fraction of samples", effective, error, low=INDEPENDENT_FRACTION)
    claim = "the variance of a mean over that of independent samples"
    check_range(claim, np.mean(scatter), stats.sem(scatter), low=1, high=1 / INDEPENDENT_FRACTION)


def loneliness(truth: dict, readings: DetectorReadings, count: int, rng: np.random.Generator) -> float:
    """Return the truth's gap to its nearest sample, in sky and inclination, over any sample's largest."""
    drawn = draw_extrinsic(readings, count, rng)
    sky = sky_vectors(np.r_[truth["ra"], drawn.ra], np.r_[truth["dec"], drawn.dec])
    points = np.c_[sky.T, np.r_[np.cos(truth["theta_jn"]), drawn.cos_theta_jn]]
    gaps = KDTree(points).query(points, k=[2])[0][:, 0]
    return gaps[0] / gaps[1:].max()


def check_modes(network: str, events: int) -> None:
    """Check that the true sources lie among their samples.

    More samples reach a source that lies in a tail, but not one in a mode that the sampler misses.
    The hardest sources are nearly edge-on, and seen from at most two sites.
    """
    survey, rng = survey_of("default", network), np.random.default_rng(1)
    truth = detected_images([draw_sources(survey, 100 * events, rng, paired=False)])
    sites = truth["detectors"].str.count("CE|H1|L1|V1") + truth["detectors"].str.contains(r"\bE\d")
    hard = (np.abs(np.cos(truth["theta_jn"])) < EDGE_ON) & (sites <= 2)
    for label, rows in (("any", truth[:events]), ("edge-on", truth[hard][:events])):
        lonely = []
        for index, row in enumerate(rows.to_dict("records")):
            readings = event_data(row, index, survey.grids[network], 1).detectors
            if loneliness(row, readings, SAMPLES, rng) > 1:
                lonely.append(loneliness(row, readings, MANY_SAMPLES, rng) > 1)
        print(f"{network}, {label}: {len(rows)} true sources")
        most = stats.binom.isf(FALSE_FAILURE, len(rows), LONELY_FRACTIONS[label])
        check(f"{len(lonely)} lie apart from {SAMPLES:,} samples, allowed {most:.0f}", len(lonely) <= most)
        # The truth is one more draw, so it is the loneliest of n samples with a chance of 1 / n.
        most = stats.binom.isf(FALSE_FAILURE, len(rows), 1 / MANY_SAMPLES)
        check(f"{sum(lonely)} lie apart from {MANY_SAMPLES:,}, allowed {most:.0f}", sum(lonely) <= most)


def check_detected_fractions(model: str, network: str, rounds: int) -> None:
    """Check the fractions of sources and of lensed pairs that the simulator detects."""
    survey, rng = survey_of(model, network), np.random.default_rng(0)
    population, grid = survey.population, survey.grids[network]
    computed = {"alpha": alpha(population, grid), "beta": images_beta(population, [grid, grid])}
    print(f"{model} on {network}")
    for (name, expected), stated in zip(computed.items(), OFFSETS[model], strict=True):
        tried = (try_sources(survey, TRIALS, rng, paired=name == "beta") for _ in range(rounds))
        images = np.concatenate([columns["detected"].sum(axis=1) for columns in tried])
        counts = images * (images - 1) / 2 if name == "beta" else images
        offset = np.log10(counts.sum() / (TRIALS * rounds)) - expected.log10
        error = np.hypot(expected.log10_error, np.linalg.norm(counts) / counts.sum() / np.log(10))
        check_close(f"log10(simulated / {name}) (+- {error:.3f})", offset, error, stated, within=0.005)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=40, help="on each network, to test independence")
    parser.add_argument("--sources", type=int, default=600, help="of each kind, to look for missed modes")
    parser.add_argument("--rounds", type=int, default=6, help=f"of {TRIALS:,} sources, for alpha and beta")
    options = parser.parse_args()
    for network in ("O4", "XG"):
        check_independence(network, options.events)
    check_modes("XG", options.sources)
    for model in OFFSETS:
        check_detected_fractions(model, "O4", options.rounds)


if __name__ == "__main__":
    main()
    sys.exit(bool(failures))
