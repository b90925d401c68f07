"""What a worker does for a simulation. Random streams belong to batches and events, never to workers."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import pyarrow.feather

from lensscan.model.posterior import Posterior
from lensscan.model.selection_grid import SelectionGrid
from lensscan.scan.cluster.scheduling import Shared
from lensscan.simulate.measurement import Measurement, Signal, draw_samples, measure
from lensscan.simulate.sources import Columns, Survey, draw_sources

_SINGLES, _PAIRS, _DATA, _SAMPLES = range(4)


class SourceBatch(NamedTuple):
    paired: bool
    number: int
    sources: int


class EventBatch(NamedTuple):
    rows: range
    truths: list[dict]
    paths: list[Path]


def _stream(seed: int, purpose: int, index: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, index)))


def source_batch(batch: SourceBatch, survey: Shared[Survey], seed: int) -> Columns:
    rng = _stream(seed, _PAIRS if batch.paired else _SINGLES, batch.number)
    return draw_sources(survey.get(), batch.sources, rng, paired=batch.paired)


def event_data(truth: Mapping[Any, Any], row: int, grid: SelectionGrid, seed: int) -> Measurement:
    """The data behind the samples of the event in this row of a truth table, counting from 0."""
    names = truth["detectors"].split()
    signal = Signal(
        mass_1=truth["mass_1"],
        mass_2=truth["mass_2"],
        chi_eff=truth["chi_eff"],
        luminosity_distance=truth["luminosity_distance"],
        cos_theta_jn=np.cos(truth["theta_jn"]),
        ra=truth["ra"],
        dec=truth["dec"],
        psi=truth["psi"],
        sidereal_angle=truth["sidereal_angle"],
        live=np.array([detector.name in names for detector in grid.network.detectors]),
    )
    return measure(signal, grid, _stream(seed, _DATA, row))


def event_batch(batch: EventBatch, survey: Shared[Survey], seed: int, samples: int) -> list[float]:
    """Measure events and write their samples. Returns their observed network SNRs."""
    snrs = []
    for row, truth, path in zip(batch.rows, batch.truths, batch.paths, strict=True):
        grid = survey.get().grids[truth["network"]]
        data = event_data(truth, row, grid, seed)
        _write_samples(draw_samples(data, grid, samples, _stream(seed, _SAMPLES, row)), path)
        snrs.append(data.detectors.network_snr)
    return snrs


def _write_samples(posterior: Posterior, path: Path) -> None:
    assert posterior.cos_theta_jn is not None
    columns = {
        "mass_1": posterior.mass_1,
        "mass_2": posterior.mass_2,
        "chi_eff": posterior.chi_eff,
        "luminosity_distance": posterior.luminosity_distance,
        "theta_jn": np.arccos(posterior.cos_theta_jn),
        "ra": posterior.ra,
        "dec": posterior.dec,
    }
    table = pyarrow.table({name: np.asarray(values, np.float32) for name, values in columns.items()})
    pyarrow.feather.write_feather(table, str(path), compression="uncompressed")
