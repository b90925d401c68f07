"""The files of a joint analysis: its numbers, samples, sky map and page."""

import json
import math
from pathlib import Path
from typing import Any

from lensscan.joint.weighing import JointResult
from lensscan.report.corner_plot import corner_plot
from lensscan.report.destination import replacing
from lensscan.report.markup import embed, render
from lensscan.report.sample_export import write_bilby_result
from lensscan.report.sky_plot import sky_plot
from lensscan.statistics.sky_map import write_sky_map

RESULT = "result.json"
FILES = ("joint_result.json", "skymap.fits", "report.html", RESULT)


def write_joint(folder: Path, result: JointResult) -> None:
    names, record = list(result.sky_maps), _strict(result.record)
    with replacing(folder, FILES) as (samples, sky_map, page, numbers):
        write_bilby_result(samples, result.samples, record)
        header = {"OBJECT": " + ".join(names), "VERSION": record["lensscan_version"]}
        write_sky_map(sky_map, result.joint_sky_map, header)
        page.write_text(_page(result, names), encoding="utf-8")
        numbers.write_text(json.dumps(record, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def _page(result: JointResult, names: list[str]) -> str:
    figures = [embed(sky_plot(result.sky_maps, result.joint_sky_map), "90% sky regions, alone and together")]
    if "redshift" in result.samples:
        figures.append(embed(corner_plot(result.samples, names), "Source mass, magnifications and redshift"))
    return render("joint.html", result=result.record, names=names, figures=figures, measured=_measured)


def _measured(value: float, error: float) -> str:
    if math.isnan(value):
        return "undefined"
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinity"
    return f"{value:.2f} ± {max(error, 0.01):.2f}"


def _strict(value: Any) -> Any:
    """JSON has no infinity or NaN. They are spelled as in every command's `--format json`."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else f"{'-' * (value < 0)}Infinity"
    return value
