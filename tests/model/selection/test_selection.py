import numpy as np
import pytest

from lensscan.cache.selection import selection_grids
from lensscan.errors import InputError
from lensscan.model.detectors.antenna import draw_directions
from lensscan.model.lensing.faint_images import draw_faint
from lensscan.model.population.definition import Model
from lensscan.model.population.sources import Population
from lensscan.model.selection.fractions import Estimate, Sources, alpha, beta, draw_sources, with_lone_images
from lensscan.model.selection.grid import BATCH_SIZE, BATCHES
from lensscan.model_files.loading import load_model


@pytest.fixture(scope="module")
def grids():
    return selection_grids(["early", "design", "O1", "O4", "O5", "XG"])


def population(name="default", **changes):
    settings = load_model(name).model_dump(mode="json")
    return Population(Model.model_validate(settings | {key: settings[key] | changes[key] for key in changes}))


def count_detections(population, grids, *, lensed, count=150_000):
    """The detected fraction and its error, by drawing everything: no weights and nothing analytic."""
    rng, model = np.random.default_rng(7), population.model
    redshift = population.draw_redshifts(count, rng, lensed=lensed)
    sources = Sources(
        *np.multiply(population.draw_masses(count, rng), 1 + redshift),
        redshift,
        population.cosmology.luminosity_distance(redshift),
        rng.integers(BATCHES * BATCH_SIZE, size=count),
        *draw_directions(count, rng),
        np.ones(count),
    )
    detected = np.ones(count, bool)
    magnifications = model.magnification.minimum * (1 + rng.pareto(2, (len(grids), count)))
    faint = rng.random(count) < model.magnification.faint_fraction
    magnifications[:, faint] = draw_faint(faint.sum(), len(grids), model.magnification.minimum, rng).T
    for grid, magnification in zip(grids, magnifications if lensed else [1], strict=True):
        squared = sources.snr_squared(grid, rng.uniform(0, 2 * np.pi, count) * model.detection.earth_turns)
        if model.detection.duty_factors:
            squared *= rng.random(squared.shape) < [
                detector.duty_factor for detector in grid.network.detectors
            ]
        detected &= magnification * squared.sum(axis=1) > model.detection.snr_threshold**2
    return Estimate(np.log10(detected.mean()), 1 / np.sqrt(detected.sum()) / np.log(10))


@pytest.mark.parametrize(
    ("name", "expected"), [("early", (-3.75, -4.68, -4.81, -3.75)), ("design", (-2.63, -2.76, -2.91, -2.30))]
)
def test_model_a_matches_an_independent_monte_carlo(grids, name, expected):
    grid, fixed = grids[name], population("paper-model-a")
    turning = population("paper-model-a", detection={"earth_turns": True})
    values = [alpha(fixed, grid), beta(fixed, [grid] * 2), beta(turning, [grid] * 2), beta(fixed, [grid])]
    assert [value.log10 for value in values] == pytest.approx(expected, abs=0.06)
    assert all(0.001 < value.log10_error < 0.02 for value in values)


@pytest.mark.parametrize(
    ("names", "duty_factors", "earth_turns"),
    [(["O4"], True, True), (["O5", "O4"], True, True), (["O5", "design", "O4"], False, False)],
)
def test_beta_matches_a_count_of_detections(grids, names, duty_factors, earth_turns):
    detection = {"snr_threshold": 3.0, "duty_factors": duty_factors, "earth_turns": earth_turns}
    sources = population(
        detection=detection, magnification={"minimum": 1.5, "faint_fraction": 0.3 * duty_factors}
    )
    images = [grids[name] for name in names]
    counted = count_detections(sources, images, lensed=True)
    assert counted.log10_error < 0.012
    assert beta(sources, images).log10 == pytest.approx(counted.log10, abs=0.03)


def test_alpha_matches_a_count_of_detections(grids):
    sources = population("paper-log-uniform", detection={"snr_threshold": 7.0, "duty_factors": True})
    counted = count_detections(sources, [grids["O4"]], lensed=False)
    assert counted.log10_error < 0.012
    assert alpha(sources, grids["O4"]).log10 == pytest.approx(counted.log10, abs=0.03)


def test_a_source_is_missed_while_no_detector_is_on(grids):
    # A huge magnification puts every source in reach, so only the detectors' down time is left.
    sources = population(
        masses={"m_max": 50.0},
        detection={"snr_threshold": 1.0},
        magnification={"minimum": 100.0, "faint_fraction": 0.0},
    )
    all_off = np.prod([1 - detector.duty_factor for detector in grids["O5"].network.detectors])
    assert beta(sources, [grids["O5"]] * 3).log10 == pytest.approx(3 * np.log10(1 - all_off), abs=0.012)


def test_weights_undo_any_importance_function():
    sources, rng = population(), np.random.default_rng(3)
    drawn = draw_sources(sources, 100_000, rng, lensed=True, importance=lambda mass, d: mass / (d + 3000))
    redshifts = sources.redshifts
    mean_redshift = np.trapezoid(redshifts * sources.redshift_density(redshifts, lensed=True), redshifts)
    mean_mass = sources.draw_masses(200_000, rng)[0].mean()
    assert drawn.weight.mean() == pytest.approx(1, rel=0.01)
    assert np.mean(drawn.weight * drawn.redshift) == pytest.approx(mean_redshift, rel=0.015)
    assert np.mean(drawn.weight * drawn.mass_1 / (1 + drawn.redshift)) == pytest.approx(mean_mass, rel=0.01)


def test_the_error_covers_the_scatter_between_seeds(grids):
    values = np.array([beta(population(), [grids["O1"]] * 2, seed=seed) for seed in range(6)])
    assert 0 < values[:, 0].std(ddof=1) < 1.5 * values[:, 1].mean() < 0.03


def test_the_order_of_images_changes_nothing(grids):
    assert beta(population(), [grids["O1"], grids["O4"]]) == beta(population(), [grids["O4"], grids["O1"]])


def test_lone_images_mix_linearly():
    mixed = with_lone_images(Estimate(-3, 0.01), Estimate(-1, 0.03), 1 / 101)
    assert mixed == pytest.approx((np.log10(0.2 / 101), 0.02))


def test_an_undetectable_population_is_refused(grids):
    sources = population("paper-log-uniform", masses={"m_min": 5000.0, "m_max": 9000.0})
    with pytest.raises(InputError, match="O1 detects none"):
        alpha(sources, grids["O1"])
    with pytest.raises(InputError, match="at least one image"):
        beta(sources, [])
