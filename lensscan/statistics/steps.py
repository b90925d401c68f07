"""Run the fits of several events in turn, one step at a time.

A fit makes thousands of NumPy calls on small arrays, and its code is too large for the processor's cache. So
events are fitted sooner if all take one step before any takes the next. A function in steps is a generator
that yields between them, and returns its result. The events share nothing, so no result depends on the
others. A step must not yield within `np.errstate` or any other context that changes the thread's state.
"""

from collections.abc import Generator, Mapping
from typing import Any, TypeAlias, TypeVar

Result = TypeVar("Result")
Steps: TypeAlias = Generator[Any, None, Result]


def run_in_turn(jobs: Mapping[int, Steps[Result]]) -> dict[int, Result]:
    """Advance each job by one step in turn, and return the result of each under its key."""
    results: dict[int, Result] = {}
    while len(results) < len(jobs):
        for key, job in jobs.items():
            try:
                if key not in results:
                    next(job)
            except StopIteration as end:
                results[key] = end.value
    return {key: results[key] for key in jobs}


def run_alone(job: Steps[Result]) -> Result:
    """Take all the steps of one job, and return its result."""
    return run_in_turn({0: job})[0]
