"""A scan's dataset as users get it, with a display for notebooks and methods that know about pairs.

A store is a scan's saved output.
"""

import json
from html import escape
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray

from lensscan.errors import InputError
from lensscan.results.dataset import store_behind
from lensscan.results.event_lookup import match_name
from lensscan.results.ranking import ranked_columns
from lensscan.store.variables import BRIEF_COLUMNS, PAIR

_MOST_RANKED = 20_000  # events. This is a choice: ranking more would keep the notebook waiting.


class ScanDataset(xarray.Dataset):
    """An xarray dataset of a scan, in which each pair stands once, above the diagonal."""

    __slots__ = ()

    def partners(self, event: str) -> xarray.Dataset:
        """Return one event's pairs from both sides of the diagonal, over the dimension `partner`."""
        if not all(name in self.coords and self[name].ndim == 1 for name in PAIR):
            raise InputError("An event's partners lie along both event_1 and event_2. Keep both dimensions.")
        names = list(dict.fromkeys(name for side in PAIR for name in self[side].values.tolist()))
        gps = self["gps"].reindex(event=names).values if "gps" in self else np.full(len(names), np.nan)
        name = names[match_name(event, names, gps)]
        if not all(name in self[side] for side in PAIR):
            raise InputError(
                f"{name} has been cut from event_1 or event_2, and with it some of its partners."
            )
        pairs = self[[key for key, variable in self.data_vars.items() if set(PAIR) <= set(variable.dims)]]
        sides = (
            pairs.sel({mine: name}, drop=True).rename({other: "partner"})
            for mine, other in (PAIR, PAIR[::-1])
        )
        # Below the diagonal every value is NaN, or the status 0, so the larger of the two is the pair's.
        both = xarray.apply_ufunc(np.fmax, *sides, join="outer", dask="allowed", keep_attrs=True)
        return xarray.Dataset(both.data_vars, attrs={"event": name}).drop_sel(partner=name)

    def where(self, cond: Any, *arguments: Any, **keywords: Any) -> Self:
        """Mask values as xarray does, but only in the variables that have all the dimensions of `cond`.

        xarray would give those dimensions to every variable, and so repeat the events' summaries for each
        pair.
        """
        cond = cond(self) if callable(cond) else cond
        if not isinstance(cond, xarray.DataArray):
            return self._like(super().where(cond, *arguments, **keywords))
        if keywords.get("drop") or any(arguments[1:]):
            cond = cond.compute()
        names = [name for name, variable in self.data_vars.items() if set(cond.dims) <= set(variable.dims)]
        masked = xarray.Dataset.where(self[names], cond, *arguments, **keywords)
        others = self.drop_vars(names).reindex_like(masked, copy=False)
        return self._like(others.assign(masked.data_vars)[list(self.data_vars)])

    def to_netcdf(self, *arguments: Any, **keywords: Any) -> Any:
        """Write netCDF as xarray does. Attributes that it cannot hold, such as the model, become JSON."""
        attributes = {
            name: json.dumps(value) if value is None or isinstance(value, bool | dict | list) else value
            for name, value in self.attrs.items()
        }
        return xarray.Dataset(self.data_vars, self.coords, attributes).to_netcdf(*arguments, **keywords)

    def _like(self, dataset: xarray.Dataset) -> Self:
        result = type(self)(dataset.data_vars, dataset.coords, self.attrs)
        result.encoding = self.encoding
        return result

    def _repr_html_(self) -> str:
        networks = ", ".join(dict.fromkeys(window["network"] for window in self.attrs.get("windows", [])))
        model = self.attrs.get("model", {}).get("name", "unknown")
        events = f" of {self.sizes['event']:,} events" if "event" in self.sizes else ""
        notes = list(self.attrs.get("notices", []))
        if skipped := self.attrs.get("skipped"):
            notes.append(f"Skipped files: {len(skipped)}, listed in attrs['skipped'].")
        # xarray would print the whole model and every skipped file.
        short = {name: value for name, value in self.attrs.items() if not isinstance(value, dict | list)}
        plain = xarray.Dataset(self.data_vars, self.coords, short)
        return (
            f"<p><b>Lensing scan{events}</b> · {escape(networks)} · model {escape(model)}</p>"
            + "".join(f"<p><i>{escape(note)}</i></p>" for note in notes)
            + self._best_pairs()
            + f"<details><summary>Variables</summary>{plain._repr_html_()}</details>"
        )

    def _best_pairs(self) -> str:
        if self.sizes.get("event", 0) > _MOST_RANKED:
            return "<p><code>lensscan.rank</code> gives the best pairs.</p>"
        try:
            best = pd.DataFrame(ranked_columns(store_behind(self), top=5))[BRIEF_COLUMNS]
        except InputError:  # a dataset that was cut down or changed no longer matches its store's ranking
            return ""
        return (
            "<p>No pair is a candidate.</p>" if best.empty else best.to_html(index=False, float_format="%.2f")
        )


def displayed(dataset: xarray.Dataset) -> xarray.Dataset:
    """Return the dataset as a ScanDataset, which still knows the store that it came from."""
    shown = ScanDataset(dataset.data_vars, dataset.coords, dataset.attrs)
    shown.encoding = dataset.encoding
    return shown
