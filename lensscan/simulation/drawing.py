"""Draw a catalog's sources, and then each event's samples, as Dask tasks.

The truth table holds the true values, with one row for each event.
"""

from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lensscan.catalog.manifest.spellings import name_from_gps
from lensscan.cluster.scheduling import Broadcast, Workers, run_tasks
from lensscan.errors import InputError
from lensscan.model.numerics import YEAR
from lensscan.model.population.definition import Model
from lensscan.model.selection.timing import live_time
from lensscan.progress import Display
from lensscan.simulation.sources import TRIALS, Columns, Survey
from lensscan.simulation.tasks import EventBatch, Sampling, SourceBatch, source_batch

# The sources in one task, for those seen once (False) and for lensed ones (True). Each task has its own
# random stream, so changing these changes the catalog that a seed gives.
SOURCES_PER_TASK = {False: 200, True: 20}
EVENTS_PER_TASK = 20  # a choice that trades each task's overhead against an even load on the workers
LOWEST_SNR_THRESHOLD = 5.0  # leaves room above the SNR at which the samples' distance prior ends

Result = TypeVar("Result")


def detected_images(batches: list[Columns]) -> pd.DataFrame:
    """Return a table with a row for each detected image in these batches of sources, in the order drawn.

    `image` numbers a source's detected images in order of arrival, from 1 to `images`.
    """
    tables, first = [], 0
    for columns in batches:
        detected = columns["detected"]
        source = np.nonzero(detected)[0]
        labels = {
            "source": first + source,
            "image": np.cumsum(detected, axis=1)[detected],
            "images": detected.sum(axis=1)[source],
        }
        values = {name: column[detected] for name, column in columns.items() if name != "detected"}
        tables.append(pd.DataFrame(labels | values))
        first += len(detected)
    return pd.concat(tables, ignore_index=True)


def fill_catalog(images: pd.DataFrame, events: int, lensed_events: int) -> pd.DataFrame:
    """Return `events` of these images: whole lensed sources that fit in `lensed_events`, and single ones."""
    sources = images.drop_duplicates("source")
    chosen, room = [], lensed_events
    for source, size in zip(sources["source"], sources["images"], strict=True):
        if 1 < size <= room:
            chosen.append(source)
            room -= size
    singles = sources["source"][sources["images"] == 1].iloc[: events - lensed_events + room]
    return images[images["source"].isin([*chosen, *singles])]


def truth_table(images: pd.DataFrame) -> pd.DataFrame:
    """Return the images in order of time, each with a name. Sources are numbered as they first appear."""
    truth = images.sort_values("gps", kind="stable", ignore_index=True)
    truth["source"] = pd.factorize(truth["source"])[0]
    stems = truth["gps"].map(name_from_gps)
    repeat = stems.groupby(stems).cumcount() + 1  # two events can lie in the same second
    truth.insert(0, "name", stems.where(repeat == 1, stems + "_" + repeat.astype(str)))
    return truth


def check_threshold(model: Model) -> None:
    """Raise an InputError if the model's SNR threshold is too low for events to be simulated."""
    if model.detection.snr_threshold < LOWEST_SNR_THRESHOLD:
        raise InputError(
            f"model {model.name}: events with an SNR of {model.detection.snr_threshold:g} cannot be told "
            f"from noise. To simulate, raise detection.snr_threshold to {LOWEST_SNR_THRESHOLD:g} or more."
        )


def draw_truth(
    client: Workers, survey: Broadcast[Survey], events: int, lensed_events: int, seed: int, display: Display
) -> pd.DataFrame:
    """Draw a catalog's sources on the cluster, and return the truth table of its `events` events."""
    # These are enough sources of each kind, however the lensed events divide into twos, threes and fours.
    totals = {False: events - lensed_events + min(lensed_events, 3), True: lensed_events // 2}
    batches = [
        SourceBatch(paired, number, min(SOURCES_PER_TASK[paired], total - start))
        for paired, total in totals.items()
        for number, start in enumerate(range(0, total, SOURCES_PER_TASK[paired]))
    ]
    return truth_table(
        fill_catalog(_draw_batches(client, survey, batches, seed, display), events, lensed_events)
    )


def expected_mergers(survey: Survey) -> dict[bool, float]:
    """Return the mean numbers of mergers within the windows: all (False), and the lensed ones (True)."""
    population = survey.population
    mergers = population.mergers_per_year() * live_time(survey.windows) / YEAR
    if np.isnan(mergers):
        raise InputError(
            f"model {population.model.name}: it has no merger rate at redshift zero, from which the number "
            "of events would follow. Give that number."
        )
    # A user's table of lenses may hold more or less than one of its systems for each lensed source.
    systems = population.lens_systems.weight.sum() if population.follows_lenses(2) else 1.0
    return {False: mergers, True: float(mergers * population.mean_optical_depth * systems)}


def draw_run(
    client: Workers, survey: Broadcast[Survey], mergers: Mapping[bool, float], seed: int, display: Display
) -> pd.DataFrame:
    """Draw Poisson numbers of the `expected_mergers`, and return the truth table of the detected ones."""
    rng = np.random.default_rng(seed)
    totals = {paired: int(rng.poisson(mean)) for paired, mean in mergers.items()}
    batches = [
        SourceBatch(paired, number, min(TRIALS, total - start), before_detection=True)
        for paired, total in totals.items()
        for number, start in enumerate(range(0, total, TRIALS))
    ]
    if not batches or (images := _draw_batches(client, survey, batches, seed, display)).empty:
        raise InputError("No event was detected in this run. Simulate more days, or give a number of events.")
    return truth_table(images)


def _draw_batches(
    client: Workers, survey: Broadcast[Survey], batches: list[SourceBatch], seed: int, display: Display
) -> pd.DataFrame:
    """Draw these batches of sources on the cluster, and return the table of their `detected_images`."""
    drawn = {}
    with display.bar("Drawing sources", sum(batch.sources for batch in batches)) as advance:
        for batch, columns in run_tasks(client, source_batch, batches, survey, seed):
            drawn[batch] = columns
            advance(batch.sources)
    return detected_images([drawn[batch] for batch in batches])


def for_each_event(
    client: Workers,
    task: Callable[..., list[Result]],
    truth: pd.DataFrame,
    sampling: Sampling,
    display: Display,
    *arguments: Any,
) -> list[Result]:
    """Run `task(batch, sampling, *arguments)` on batches of the truth table, and return each row's result."""
    batches = (
        EventBatch(first, truth.iloc[first : first + EVENTS_PER_TASK].to_dict("records"))
        for first in range(0, len(truth), EVENTS_PER_TASK)
    )
    results: dict[int, Result] = {}
    with display.bar("Drawing samples", len(truth)) as advance:
        # The first batch runs alone, so that one worker compiles the kernels and the others load them.
        for stage in (islice(batches, 1), batches):
            for batch, values in run_tasks(client, task, stage, sampling, *arguments):
                results.update(enumerate(values, batch.first_row))
                advance(len(values))
    return [results[row] for row in range(len(truth))]
