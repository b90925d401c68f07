"""Edit a catalog at random, and require its updated store to equal a fresh scan after every step.

    python -m benchmarks.scaling.edits [STEPS_ON_DISK] [STEPS_IN_S3] [SEED]

harness/edits.py has the edits and the rule. S3 is a moto server on the loopback interface. Tasks run in
this thread, so a seed repeats its steps exactly. The tests take a few such steps through Dask.
"""

import gc
import logging
import sys
import tempfile
import time
import traceback
from contextlib import nullcontext
from pathlib import Path

import lensscan
from harness.checks import check, failures
from harness.edits import InlineClient, Session
from harness.samples import cheap_scans
from harness.services import s3_bucket

REPORTED = 50  # steps between two lines of progress


def main(on_disk=2000, in_s3=200, seed=0):
    logging.disable(logging.CRITICAL)
    fresh = {}
    with tempfile.TemporaryDirectory() as scratch, cheap_scans(), InlineClient() as client:
        for place, steps, server in (
            ("disk", on_disk, lambda: nullcontext(scratch)),
            ("S3", in_s3, s3_bucket),
        ):
            if not steps:
                continue
            start, fault = time.process_time(), ""
            with server() as root:
                session = Session(client, Path(scratch, place), f"{root}/scan.zarr", f"{seed} {place}", fresh)
                gc.freeze()  # or each collection would pass over all the libraries
                try:
                    for step in range(1, steps + 1):
                        session.step()
                        if step % REPORTED == 0:
                            print(
                                f"{place}: {step} steps, {time.process_time() - start:.0f} s of CPU",
                                flush=True,
                            )
                except (AssertionError, lensscan.InputError):
                    fault = f", but step {step} does not, after {', '.join(session.edits[-12:])}"
                    traceback.print_exc()
            print(dict(sorted(session.done.items())))
            check(f"{steps} steps ({place}) give the values of a fresh scan{fault}", not fault)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
    sys.exit(bool(failures))
