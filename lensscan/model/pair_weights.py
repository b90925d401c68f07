"""The lensed density of two images over the reference prior's d_1^2 d_2^2, as the pair kernel reads it.

    p(m1, m2, d_1, d_2 | delay) / (d_1 d_2)^2 = sum over j of root_j(m1, m2, max d)^4 ratio_j(delay, rho),

with rho = ln(d_later / d_earlier). The paper's magnifications need one term:
root^4 = H_2 and ratio = exp(-|rho|).
"""

from typing import NamedTuple

import numpy as np

from lensscan.model.arrays import Array
from lensscan.model.lensed_density import lensed_table
from lensscan.model.population import Population

_WIDEST_RHO = 8.0
_RHO_NODES = 513


class PairWeights(NamedTuple):
    """All grids are even and interpolated linearly. Beyond a grid, the edge value holds."""

    root: Array  # float32 [j, ln m1, sqrt(-ln q), ln max d]
    origin: Array  # of those three axes
    step: Array
    ratio: Array  # float32 [ln delay in s, j, rho]; one row if the delay does not matter
    ratio_origin: Array  # of ln delay and rho
    ratio_step: Array


def pair_weights(population: Population) -> PairWeights:
    table = lensed_table(population, 2)
    rho = np.linspace(-_WIDEST_RHO, _WIDEST_RHO, _RHO_NODES)
    ratio = np.exp(-np.abs(rho)).astype(np.float32)[None, None]
    return PairWeights(
        table.root[None],
        table.origin,
        table.step,
        ratio,
        np.array([0, rho[0]]),
        np.array([1, rho[1] - rho[0]]),
    )
