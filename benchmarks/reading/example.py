"""Rewrite the table of docs/example-o3.md from a scan of the O3 events.

lensscan scan ../shared/data/o3/catalog.csv -o o3.zarr --overwrite
python -m benchmarks.reading.example o3.zarr
"""

import re
import sys
from pathlib import Path

import lensscan

PAGE = Path(__file__).parents[2] / "docs" / "example-o3.md"
HEADER = (
    "|Earlier|Later|Delay, days|Overlap|Coherence|Bayes factor|Time-delay factor|Odds|\n"
    "|---|---|--:|--:|--:|--:|--:|--:|\n"
)


def main(store: str) -> None:
    rows = "".join(
        f"|{pair.event_1}|{pair.event_2}|{pair.delay_days:.1f}|{pair.log10_overlap:.2f}"
        f"|{pair.log10_coherence:.2f} ± {pair.log10_coherence_error:.2f}|{pair.log10_bayes_factor:.2f}"
        f"|{pair.log10_time_delay_factor:.2f}|{pair.log10_odds:.2f}|\n"
        for pair in lensscan.rank(store, top=10).itertuples()
    )
    page = re.sub(r"\|Earlier.*\n(\|.*\n)*", HEADER + rows, PAGE.read_text(encoding="utf-8"))
    PAGE.write_text(page, encoding="utf-8")
    print(HEADER + rows)


if __name__ == "__main__":
    main(sys.argv[1])
