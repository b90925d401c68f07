"""A store with over 100 candidates and all that widens a report's table, such as a background and an alert.

Three sharply measured triples lie among vague, unrelated events, which match each other and them a little.
"""

import numpy as np
import pandas as pd

import lensscan
from harness.alerts import fits_bytes, notice, sky_map, write_notice
from harness.samples import DAY, O4_TIME, gaussian_samples, set_values, threaded_client
from lensscan.store.joint import JointFolder, JointValue, event_keys, model_key
from lensscan.store.reading import ScanStore

TRIPLES = [tuple(f"GW2307{source}{image}_120000" for image in range(3)) for source in range(3)]
ANALYSED = TRIPLES[0][:2]  # the best pair, whose joint analysis contradicts the scan
PRECESSING, ALERT = "GW230600_120000", "S230801ab"
_VAGUE, _SAMPLES = 9, 600


def write(folder):
    """Return the path of the store, which is made in this folder."""
    rng, events = np.random.default_rng(0), {}
    for number in range(_VAGUE):
        samples = gaussian_samples(number, size=_SAMPLES)
        samples[["ra", "chi_eff"]] += rng.normal(0, (0.9, 0.15), (_SAMPLES, 2))
        samples["ra"], samples["dec"] = samples["ra"] % (2 * np.pi), np.arcsin(rng.uniform(-1, 1, _SAMPLES))
        samples["chi_eff"] = samples["chi_eff"].clip(-0.7, 0.7)
        samples[["mass_1", "mass_2", "luminosity_distance"]] *= rng.lognormal(0, 0.2, (_SAMPLES, 3))
        events[f"GW23060{number}_120000"] = 5 + 23 * number, samples
    for source, names in enumerate(TRIPLES):
        for image, name in enumerate(names):
            samples = gaussian_samples(10 * source + image + 20, ra=0.65 + 0.35 * source, size=_SAMPLES)
            events[name] = 15 + 70 * source + 0.01 * (1 + 9 * source) * image**3, samples
    for name, (_, samples) in events.items():
        samples.to_csv(folder / f"{name}.csv", index=False)
    rows = [
        {"file": f"{name}.csv", "name": name, "gps": O4_TIME + day * DAY} for name, (day, _) in events.items()
    ]
    manifest = pd.DataFrame(rows).assign(distance_prior="euclidean", mass_frame="detector", p_astro=0.99)
    manifest.to_csv(folder / "catalog.csv", index=False)
    gps = O4_TIME + 4.9 * DAY
    alert = write_notice(folder / "alerts", notice(ALERT, gps, skymap=fits_bytes(sky_map(gps))))

    path = folder / "store.zarr"
    with threaded_client(workers=1) as client:
        lensscan.scan([folder / "catalog.csv", alert], output=path, client=client, progress=False)
        lensscan.background(path, pairs=1000, client=client, progress=False)
    store = ScanStore(path)
    names = store.read("name").tolist()
    set_values(store, "flags", names.index(PRECESSING), "needs_joint")
    key = (
        *(event_keys(store)[names.index(name)] for name in ANALYSED),
        model_key(store.attributes["model"], store.attributes["delay_network"]),
    )
    JointFolder(store.location).write_values({key: JointValue(-1.5, 0.25, "samples", "IMRPhenomXPHM", [])})
    return path
