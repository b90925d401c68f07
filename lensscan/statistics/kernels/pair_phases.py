"""Multiply the coherence ratios of a tile by their phase factors, which `sharing` defines.

This kernel follows that of the module `pair`. It stands apart because it takes long to compile, and a catalog
without phases never needs it.
"""

import numpy as np

from lensscan.compilation import borrowing_kernel
from lensscan.model.numerics import LN_10, Array
from lensscan.statistics.kernels.lanes import advance, pointer_to
from lensscan.statistics.kernels.overlap import TERMS_LENGTH, overlap_4
from lensscan.statistics.kernels.pair import (
    AWAITS_PHASE,
    NO_OVERLAP,
    Options,
    Pair,
    ordered_pair,
    tolerates_noise,
)
from lensscan.statistics.kernels.phase import NODES_LENGTH
from lensscan.statistics.kernels.precision import (
    TOLERATED_OF_PHASE,
    delay_effort_factor,
    eddington_factor,
    phase_variance,
    tolerated_variance,
)
from lensscan.statistics.kernels.sharing import phase_factor
from lensscan.statistics.pair_tables import KernelTables
from lensscan.statistics.record import EXTRINSIC, REVISION, SPINS
from lensscan.statistics.status import NO_MORSE

PHASE_SCRATCH_LENGTH = 2 * TERMS_LENGTH + NODES_LENGTH
_COHERENCE, _ERROR, _FACTOR, _PROBABILITY = map(
    Pair._fields.index,
    ("log10_coherence", "log10_coherence_error", "log10_phase_factor", "morse_probability"),
)


@borrowing_kernel
def add_phases(
    rows: Array,
    columns: Array,
    times: tuple[Array, Array],
    tables: KernelTables,
    options: Options,
    scratch: Array,
    values: Array,
    morse: Array,
    kept: Array,
) -> None:
    """Complete the pairs whose Morse difference, in `morse` [row, column], is AWAITS_PHASE.

    `scratch` has PHASE_SCRATCH_LENGTH elements, and the other arguments are as `fill_tile` has left them.
    """
    spin_terms, extrinsic_terms = terms = pointer_to(scratch), advance(pointer_to(scratch), TERMS_LENGTH)
    nodes = advance(extrinsic_terms, TERMS_LENGTH)
    for i in range(len(rows)):
        for j in range(len(columns)):
            if morse[i, j] != AWAITS_PHASE:
                continue
            a, b, delay = ordered_pair(rows, columns, times, i, j)
            if not overlap_4(a, b, SPINS, spin_terms) > NO_OVERLAP:
                morse[i, j] = NO_MORSE
                continue
            overlap_4(a, b, EXTRINSIC, extrinsic_terms)
            coherence, misfit, variance = kept[i, j, 0], kept[i, j, 1], kept[i, j, 2]
            fits = misfit + phase_variance(coherence) if tolerates_noise(a, b, options) else 0.0
            tolerated = tolerated_variance(TOLERATED_OF_PHASE * fits, coherence, delay)
            effort = options.effort * delay_effort_factor(delay)
            phase = phase_factor(a, b, delay, terms, nodes, tables, coherence * effort, tolerated)
            noise = phase.variance + phase_variance(coherence)
            # The phase's part of the correction goes into its factor, so `--no-phase` changes nothing else.
            corrected = phase.factor * eddington_factor(misfit + noise)
            variance += noise + (phase.missed_variance if a[REVISION] + b[REVISION] > 0 else 0.0)
            values[_COHERENCE, i, j] = np.log10(coherence * corrected)
            values[_ERROR, i, j] = np.sqrt(variance) / LN_10
            values[_FACTOR, i, j] = np.log10(corrected / eddington_factor(misfit))
            values[_PROBABILITY, i, j], morse[i, j] = phase.morse_probability, phase.morse_difference
