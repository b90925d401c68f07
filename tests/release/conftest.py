import numpy as np
import pandas as pd
import pytest

import lensscan


@pytest.fixture
def assert_tables_as_written():
    """Compare a store's `rank` and `events` with the tables that its release wrote beside it."""

    def compare(store):
        for name, table in (("rank", lensscan.rank(store, top=None)), ("events", lensscan.events(store))):
            written = pd.read_json(store.with_name(f"{name}.json"), orient="table")
            pd.testing.assert_frame_equal(
                table[written.columns].replace([np.inf, -np.inf], np.nan),
                written,
                check_dtype=False,
                check_categorical=False,
            )

    return compare
