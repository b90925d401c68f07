"""Read what a store holds of its networks: their detected fractions, and their lensed delays.

The attribute `networks` has the fractions, and each network's delays have a group of their own. The group
`delays` repeats those of the attribute `delay_network`, which is the most sensitive network. Earlier releases
wrote only that group, gave its delays to every pair, and averaged the fractions over the whole catalog.
"""

from lensscan.model.lensing.delays import DelayDistribution
from lensscan.statistics.networks import CatalogNetworks
from lensscan.store.reading import ScanStore, stored_delays, stored_windows

NETWORK_DELAYS = "network_delays"
ONE_NETWORK_NOTICE = (
    "The store was begun by a release that gave every pair the lensed delays of {}, and its new pairs get "
    "those too. A scan with --update gives all pairs those of their own networks."
)


def delays_group(network: str) -> str:
    """Return the path of the group that holds the lensed delays which a network detects."""
    return f"{NETWORK_DELAYS}/{network}"


def stored_networks(store: ScanStore) -> CatalogNetworks:
    """Return the networks from which the store's pairs take their selection terms and lensed delays."""
    windows, attributes = stored_windows(store), store.attributes
    if "networks" in attributes:
        return CatalogNetworks.from_json(windows, attributes["networks"])
    return CatalogNetworks.averaged(windows, attributes["delay_network"], store.scalars)


def has_own_delays(store: ScanStore) -> bool:
    """Return whether each of the store's pairs has the lensed delays of its own networks."""
    held = store.attributes.get("networks") or {"delay_networks": [store.attributes["delay_network"]]}
    return set(held["delay_networks"]) == {window.network for window in stored_windows(store)}


def delays_of_networks(store: ScanStore) -> dict[str, DelayDistribution]:
    """Return the distributions of lensed delays that the store's odds assume, by their networks' names."""
    if "networks" not in store.attributes:
        return {store.attributes["delay_network"]: stored_delays(store)}
    names = dict.fromkeys(store.attributes["networks"]["delay_networks"])
    return {name: DelayDistribution.from_arrays(store.read_group(delays_group(name))) for name in names}
