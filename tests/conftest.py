import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Each of these takes from ten seconds to a minute. `make long-checks` runs them, so that CI stays short.
LONG_CHECKS = (
    *(
        f"test_examples_run[{page}.md]"
        for page in ("tutorial", "example-o3", "simulation", "report", "source")
    ),
    "test_the_notebook_runs",
    "test_one_worker_and_one_tile_give_identical_values",
    *(f"test_the_models_with_lenses_weigh_any_number_of_images[{images}]" for images in (1, 3)),
    "test_a_network_file_gives_the_selection_of_its_built_in_twin",
    "test_a_peak_that_the_start_lacks",
    "test_nested_sampling_resumes",
    "test_a_run_that_its_basis_fails",
    "test_a_folder_is_weighed_without_workers",
    "test_truths_are_uniform_among_their_samples",
    "test_beta_counts_the_plainly_drawn_sets",
    "test_the_loud_tail_survives_between_mass_ratios",
    "test_delays_are_smooth_nowhere_zero_and_deterministic",
    "test_a_built_in_network_restated_with_files",
    "test_three_and_four_events_are_plotted_under_every_model_of_black_holes[galaxy]",
    "test_a_simulated_background",
    "test_the_triple_of_dai_et_al",
    "test_answers_from_precessing_strain",
)


def pytest_addoption(parser):
    parser.addoption("--long-checks", action="store_true", help="run the long checks, and not the tests")


def pytest_collection_modifyitems(config, items):
    wanted = config.getoption("--long-checks")
    others = [item for item in items if item.name.startswith(LONG_CHECKS) != wanted]
    config.hook.pytest_deselected(items=others)
    items[:] = [item for item in items if item.name.startswith(LONG_CHECKS) == wanted]


@pytest.fixture(scope="session")
def reference_data():
    """The folder of real and exact data, which is not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("LENSSCAN_DATA", default))
    if not folder.is_dir():
        if default.is_dir() or "LENSSCAN_DATA" in os.environ:  # a skip would then hide a wrong setting
            pytest.fail(f"LENSSCAN_DATA is {folder}, which is no folder")
        pytest.skip(f"no reference data in {folder}; set LENSSCAN_DATA")
    return folder
