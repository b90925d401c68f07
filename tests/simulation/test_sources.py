import numpy as np
import pytest
from scipy import stats

from lensscan.errors import InputError
from lensscan.model.detectors.antenna import sidereal_angle
from lensscan.model.detectors.times import Window
from lensscan.model.lensing.delays import DelayDistribution
from lensscan.model.population.definition import Model
from lensscan.model.population.sources import Population
from lensscan.model.selection.fractions import alpha, beta
from lensscan.model_files.loading import load_model
from lensscan.simulation import sources
from lensscan.simulation.sources import Survey, draw_sources, try_sources

# Flat up to 1e6 s, then cut off.
DELAYS = DelayDistribution.from_shape(np.array([5.9, 6.0, 6.1]), np.array([0.0, 0.0, -50.0]), np.zeros(3))
TYPES = np.array([[[0.2, 0.7, 0.0], [0.0, 0.0, 0.1], [0.0, 0.0, 0.0]]])  # [row, earlier, later]


def survey_of(grid, spans=((1e9, 2e9),), lone_image_fraction=0.0, **detection):
    settings = load_model("default").model_dump(mode="json") | {"lone_image_fraction": lone_image_fraction}
    settings["detection"] |= detection
    windows = tuple(Window("run", start, end, grid.network.name) for start, end in spans)
    population = Population(Model.model_validate(settings), DELAYS, pair_types=TYPES)
    return Survey(population, {grid.network.name: grid}, windows)


@pytest.mark.parametrize("realistic", [True, False])
def test_detected_fractions_are_alpha_and_beta(grids, realistic):
    grid, rng = grids["O4"], np.random.default_rng(0)
    survey = survey_of(grid, snr_threshold=6.0, duty_factors=realistic, earth_turns=realistic)
    for paired, expected in enumerate(
        [alpha(survey.population, grid), beta(survey.population, [grid, grid])]
    ):
        found = try_sources(survey, 600_000, rng, paired=bool(paired))
        assert np.log10(len(found["gps"]) / 600_000) == pytest.approx(expected.log10, abs=0.06)
        assert np.all(found["detectors"] == "H1 L1 V1") != realistic


def test_pairs_follow_the_magnification_and_delay_distributions(grids):
    """With nearly every source detected, only the windows select."""
    spans = ((1e9, 1e9 + 1e6), (1.1e9, 1.1e9 + 1e6))
    survey = survey_of(grids["XG"], spans, snr_threshold=1.0, duty_factors=False)
    pairs = draw_sources(survey, 5_000, np.random.default_rng(1), paired=True)
    bright = pairs["magnification"][pairs["magnification"].min(axis=1) >= 2]
    assert stats.kstest(bright.ravel(), stats.pareto(2, scale=2).cdf).pvalue > 1e-3
    assert stats.kstest(np.diff(pairs["gps"])[:, 0], stats.triang(0, scale=1e6).cdf).pvalue > 1e-3
    true_distance = survey.population.cosmology.luminosity_distance(pairs["redshift"])
    np.testing.assert_allclose(pairs["luminosity_distance"] ** 2 * pairs["magnification"], true_distance**2)
    np.testing.assert_allclose(pairs["sidereal_angle"], sidereal_angle(pairs["gps"]), atol=1e-6)


@pytest.mark.parametrize("images", [1, 2])
def test_a_tenth_of_the_default_models_lensed_sources_have_a_faint_image(grids, images):
    population = survey_of(grids["XG"], lone_image_fraction=0.5).population
    draw = sources.draw_single_images if images == 1 else sources.draw_multiple_images
    faintest = draw(population, 40_000, np.random.default_rng(0)).magnification.min(axis=1)
    lensed = faintest[faintest != 1]
    assert np.mean(lensed < 2) == pytest.approx(0.1, abs=0.007)
    assert stats.kstest(lensed[lensed < 2], stats.loguniform(1e-3, 2).cdf).pvalue > 1e-3


def test_pairs_have_the_models_types_and_their_morse_phases(grids):
    pairs = draw_sources(survey_of(grids["XG"]), 5_000, np.random.default_rng(5), paired=True)
    fractions = np.histogram2d(*pairs["image_type"].T, bins=np.arange(0.5, 4))[0] / 5_000
    np.testing.assert_allclose(fractions, TYPES[0], atol=0.025)
    np.testing.assert_allclose(np.exp(1j * pairs["morse_phase"]), 1j ** (pairs["image_type"] - 1), atol=1e-12)


def test_detection_is_a_rule_on_the_data(grids):
    events = draw_sources(survey_of(grids["O4"]), 1_500, np.random.default_rng(6), paired=False)
    observed, optimal = events["observed_snr"][:, 0], events["optimal_snr"][:, 0]
    np.testing.assert_allclose(observed, [np.linalg.norm(seen.snr) for seen in events["trigger"][:, 0]])
    detectors = np.array([len(names.split()) for names in events["detectors"][:, 0]])
    assert 0 < np.min(observed**2 - 2 * detectors - 3 - 8.7**2) < 0.3
    assert 0.1 < np.mean(optimal < 8.7) < 0.25
    assert np.std((observed - optimal)[optimal > 12]) == pytest.approx(1, abs=0.12)


def test_lone_images_take_the_models_fraction(grids):
    survey = survey_of(grids["XG"], lone_image_fraction=0.3, snr_threshold=1.0, duty_factors=False)
    singles = draw_sources(survey, 20_000, np.random.default_rng(2), paired=False)
    assert np.mean(singles["magnification"] != 1) == pytest.approx(0.3, abs=0.013)


def test_a_network_that_detects_nothing_is_refused(grids, monkeypatch):
    monkeypatch.setattr(sources, "LOWEST_DETECTED_FRACTION", 1e-4)
    with pytest.raises(InputError, match="detected 0 of"):
        draw_sources(survey_of(grids["O4"], snr_threshold=1000.0), 1, np.random.default_rng(3), paired=False)


def test_a_quad_counts_once_whichever_of_its_images_a_window_holds(grids):
    """Counted against lenses that are placed evenly in time, long before the window too."""
    population, rng = (
        survey_of(grids["XG"], snr_threshold=1.0, duty_factors=False).population,
        np.random.default_rng(4),
    )
    galaxies = population.model.magnification.model_copy(update={"depends_on_delay": True})
    population = Population(population.model.model_copy(update={"magnification": galaxies}))
    length, trials = 1e6, 40_000
    survey = Survey(population, {"XG": grids["XG"]}, (Window("short", 1e9, 1e9 + length, "XG"),))
    found = try_sources(survey, trials, rng, paired=True)
    quads = found["lens_images"][:, 0] == 4
    assert (found["image_type"][quads, :4] == [1, 1, 2, 2]).all()
    assert (found["image_type"][found["lens_images"][:, 0] == 2, :3] == [1, 2, 0]).all()

    delay = population.draw_images(population.draw_redshifts(trials, rng, lensed=True), rng).delay
    arrivals = delay[np.isfinite(delay).sum(axis=1) == 4, None] + length * np.linspace(-30, 1, 620)[:, None]
    seen = (arrivals >= 0) & (arrivals <= length)
    for first in range(3):
        expected = np.sum((seen.sum(axis=-1) >= 2) & (seen.argmax(axis=-1) == first)) * 31 / 619
        counted = np.sum(found["detected"][quads].argmax(axis=1) == first)
        assert counted == pytest.approx(expected, abs=4 * np.sqrt(2 * expected))
