"""The detector networks of a catalog, and what each of them changes in a pair's statistics.

A pair of events that the networks r and s saw has the Bayes factor

    B = C alpha_r alpha_s / beta_rs,

where alpha is the detected fraction of unrelated sources, and beta that of lensed pairs. Its lensed delays
and magnifications are those of the pairs that the less sensitive of the two networks detects, since that one
decides which sources are seen twice. So no other event of the catalog enters B.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lensscan.model.detectors.times import Window, window_of
from lensscan.model.numerics import Array

_FRACTIONS = ("alpha", "alpha_unlensed", "beta_single", "beta")


@dataclass(frozen=True, eq=False)
class CatalogNetworks:
    """The networks of a catalog's observing windows, from the least sensitive to the most.

    A network is known by its index in `names`. The last axis of each detected fraction holds its log10 and
    the one-sigma error of that.
    """

    windows: Sequence[Window]
    names: Sequence[str]
    # The network whose lensed delays a pair has, by its less sensitive one. It is that same network, except
    # in a store whose first pairs were all computed with the delays of one.
    delay_networks: Sequence[str]
    alpha: Array  # [network, 2], lone images of lensed sources included
    alpha_unlensed: Array  # [network, 2]
    beta_single: Array  # [network, 2], of one image
    beta: Array  # [network, network, 2], of both images

    @classmethod
    def averaged(cls, windows: Sequence[Window], delay_network: str, scalars: Mapping[str, float]) -> Self:
        """Return one network for all windows, whose detected fractions are the catalog's means."""
        means = (np.array([[scalars[f"log10_{x}"], scalars[f"log10_{x}_error"]]]) for x in _FRACTIONS)
        alpha, unlensed, single, beta = means
        return cls(windows, [delay_network], [delay_network], alpha, unlensed, single, beta[None])

    @classmethod
    def from_json(cls, windows: Sequence[Window], held: Mapping[str, Any]) -> Self:
        """Return the networks that `to_json` described."""
        fractions = (np.array(held[f"log10_{name}"], float) for name in _FRACTIONS)
        return cls(windows, held["names"], held["delay_networks"], *fractions)

    def to_json(self) -> dict[str, Any]:
        """Return everything but the windows, in types that JSON holds."""
        names = {"names": list(self.names), "delay_networks": list(self.delay_networks)}
        return names | {f"log10_{name}": getattr(self, name).tolist() for name in _FRACTIONS}

    def at(self, gps: ArrayLike) -> Array:
        """Return the index of the network that observed at each GPS time."""
        if len(self.names) == 1:
            return np.zeros(np.shape(gps), np.intp)
        of_windows = np.array([self.names.index(window.network) for window in self.windows])
        return of_windows[window_of(gps, self.windows)]

    def delay_network(self, networks: Iterable[int]) -> str:
        """Return the name of the network whose lensed images describe images that these networks saw."""
        return self.delay_networks[min(networks)]

    def selection(self, first: Any, second: Any) -> tuple[Array, Array]:
        """Return log10 of alpha_r alpha_s / beta_rs and its error, for the networks with these indices."""
        alphas = self.alpha[:, None] + self.alpha  # All come from the same draws, so their errors add.
        factor = alphas[..., 0] - self.beta[..., 0]
        error = np.hypot(alphas[..., 1], self.beta[..., 1])
        return factor.astype(np.float32)[first, second], error.astype(np.float32)[first, second]

    def single_image_selection(self, gps: Array) -> Array:
        """Return log10 of alpha / beta(N = 1) for events at these times. Lone images are not in alpha."""
        return (self.alpha_unlensed[:, 0] - self.beta_single[:, 0])[self.at(gps)]

    def has_same_delays(self, other: CatalogNetworks, gps: Array) -> bool:
        """Return whether all pairs of the events at these times have one delay network here and there."""
        kinds = set(zip(self.at(gps).tolist(), other.at(gps).tolist(), strict=True))
        return all(
            self.delay_network([first[0], second[0]]) == other.delay_network([first[1], second[1]])
            for first in kinds
            for second in kinds
        )
