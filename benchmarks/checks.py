"""What all benchmarks share: the reference data, and checks whose failures set the exit status."""

import os
from pathlib import Path

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("LENSSCAN_DATA", ROOT.parent / "shared" / "data")).absolute()
failures = []


def check(claim, holds):
    print(f"  {'ok  ' if holds else 'FAIL'} {claim}", flush=True)
    if not holds:
        failures.append(claim)
