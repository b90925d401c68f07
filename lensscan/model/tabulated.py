"""A one-dimensional distribution known through its values on a grid."""

import numpy as np

from lensscan.model.arrays import Array


def cumulative_integral(values: Array, nodes: Array) -> Array:
    """The trapezoid integral from the first node to each node."""
    return np.concatenate([[0.0], np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(nodes))])


class Tabulated:
    def __init__(self, nodes: Array, unnormalised_density: Array) -> None:
        cumulative = cumulative_integral(unnormalised_density, nodes)
        self.nodes = nodes
        self.total = float(cumulative[-1])
        self._cdf = cumulative / (self.total or 1.0)

    def cdf(self, value: Array) -> Array:
        return np.interp(value, self.nodes, self._cdf)

    def quantile(self, probability: Array) -> Array:
        return np.interp(probability, self._cdf, self.nodes)
