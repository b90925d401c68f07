"""Make a model from a built-in name, a TOML file or a dictionary.

The files and functions that it names become tables, so that the model is complete in itself and a store can
keep it.

A store is a scan's saved output.
"""

import logging
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from lensscan.errors import InputError, read_toml
from lensscan.model.numerics import Array
from lensscan.model.population.definition import Model
from lensscan.model.population.redshift import MAX_REDSHIFT, RateShape, RateTable
from lensscan.model.population.tables import MOST_NODES, MassTable, tabulate_masses, tabulate_rate
from lensscan.model.section import Section
from lensscan.model_files.lenses import read_pair_table
from lensscan.model_files.populations import READERS, read_population

logger = logging.getLogger(__name__)

_MOST_ROWS = 1500**2  # a choice that bounds the memory for a CSV table: a grid of 1,500 masses

_BUILTIN_FOLDER = Path(__file__).parent / "builtin"
BUILTIN_MODELS = tuple(sorted(path.stem for path in _BUILTIN_FOLDER.glob("*.toml")))

ModelLike: TypeAlias = str | Path | Mapping[str, Any] | Model  # what `model=` accepts

_FROM_FUNCTION = {"masses": tabulate_masses, "merger_rate": tabulate_rate}


def read_mass_table(path: Path) -> MassTable:
    """Return the mass population in a CSV file with the columns mass_1, mass_2 and density.

    The masses are in Msun in the source frame, and must form a grid. A very fine grid is tabulated again on
    fewer nodes.
    """
    mass_1, mass_2, density = _columns(path, "mass_1", "mass_2", "density")
    mass = np.union1d(mass_1, mass_2)
    ordered = mass_2 <= mass_1
    indices = np.searchsorted(mass, mass_1[ordered]) * mass.size + np.searchsorted(mass, mass_2[ordered])
    if not indices.size == np.unique(indices).size == mass.size * (mass.size + 1) // 2:
        raise InputError(
            f"{path}: its rows are not a grid. Take mass_1 and mass_2 from one list of masses, and give each "
            "pair with mass_2 <= mass_1 once."
        )
    rows = np.split(density[ordered][np.argsort(indices)], np.cumsum(np.arange(1, mass.size)))
    settings = {"kind": "table", "mass": mass.tolist(), "density": [row.tolist() for row in rows]}
    table = MassTable.checked(settings, f"{path}: correct this table of masses")
    return table if mass.size <= MOST_NODES else tabulate_masses(table.distribution().density)


def read_rate_table(path: Path) -> RateTable:
    """Return the merger rate in a CSV file with the columns redshift and rate."""
    redshift, rate = _columns(path, "redshift", "rate")
    order = np.argsort(redshift, kind="stable")
    settings = {"kind": "table", "redshift": redshift[order].tolist(), "rate": rate[order].tolist()}
    table = RateTable.checked(settings, f"{path}: correct this table of the merger rate")
    if table.redshift[-1] < MAX_REDSHIFT and table.rate[-1] > 0:
        logger.warning(
            "%s ends at redshift %g, so no source lies beyond that. Lensed ones often lie at 2 to 5.",
            path,
            table.redshift[-1],
        )
    return table


def _columns(path: Path, *names: str) -> Array:
    """Return these columns of a CSV file as [column, row]. All numbers must be finite and not negative."""
    import pandas as pd

    try:
        with path.open(encoding="utf-8-sig") as file:
            table = pd.read_csv(file, skipinitialspace=True, nrows=_MOST_ROWS + 1, index_col=False)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name the table relative to the model file.") from None
    except ValueError as error:
        raise InputError(f"{path}: not a UTF-8 CSV file ({error}). Correct it and run again.") from None
    if missing := [name for name in names if name not in table]:
        raise InputError(f"{path}: no column {', '.join(missing)}. Give a CSV file of {', '.join(names)}.")
    if len(table) > _MOST_ROWS:
        raise InputError(f"{path}: has over {_MOST_ROWS:,} rows. Give a coarser table.")
    columns = np.array([pd.to_numeric(table[name], errors="coerce") for name in names], float)
    for cause, bad in (("not a finite number", ~np.isfinite(columns)), ("negative", columns < 0)):
        if bad.any():
            column, row = np.argwhere(bad)[0]
            raise InputError(f"{path}: {names[column]} is {cause} in row {row + 1}. Correct it.")
    return columns


_FROM_FILE = {"masses": read_mass_table, "merger_rate": read_rate_table}


def load_model(model: ModelLike) -> Model:
    """Return the checked model for a built-in name, a TOML file, a dictionary of settings or a `Model`.

    What a file or a dictionary leaves out comes from its `base`. The result holds no code and no path.
    """
    if isinstance(model, Model):
        if _foreign_class(model) is None:
            return model
        if type(model) is not Model:
            raise _refusal("model", type(model))
        model = dict(model)
    if isinstance(model, Mapping):
        source = "model"
        settings = _complete(_plain(model), "custom", source, Path())
    elif model in BUILTIN_MODELS:
        source, settings = str(model), _builtin(str(model))
    elif isinstance(model, str | PathLike):
        path = Path(model).expanduser()
        source, remedy = str(path), f"Give a TOML file or one of: {', '.join(BUILTIN_MODELS)}."
        settings = _complete(read_toml(path, remedy), path.stem, source, path.parent)
    else:
        raise InputError(
            f"model is a {type(model).__name__}: give a name, a TOML file, or a dictionary such as "
            '{"masses": function}.'
        )
    return Model.checked(settings, f"{source}: correct these settings of the model")


def _builtin(name: str) -> dict[str, Any]:
    """Return all the settings of a built-in model, including those that it takes from its base."""
    settings = read_toml(_BUILTIN_FOLDER / f"{name}.toml", "Install lensscan again.") | {"name": name}
    if name == "default":
        return settings
    base = _builtin(settings.pop("base", "default"))
    return _with_local_rate(_overlay(base, settings), base)


def _complete(given: dict[str, Any], name: str, source: str, folder: Path) -> dict[str, Any]:
    """Return the base's settings, overlaid by those of a population analysis and then by the user's own.

    `source` names the model in messages, and paths are relative to `folder`.
    """
    names = ", ".join(BUILTIN_MODELS)
    if not given.keys() - {"name"}:
        raise InputError(
            f"{source}: has no settings. State what differs from `default`, or use one of: {names}."
        )
    base = given.pop("base", "default")
    if base not in BUILTIN_MODELS:
        raise InputError(f"{source}: base = {base!r} is not a built-in model. Use one of: {names}.")
    inherited = _builtin(base)
    settings = inherited | {"name": name}
    if "population" in given:
        if not isinstance(result := given.pop("population"), str):
            raise InputError(f"{source}: population must name a gwpopulation result or a popsummary file.")
        # A table without a kind changes some of what is read; anything else replaces it.
        wanted = {
            key: table
            for key in READERS
            if isinstance(table := given.get(key, {}), dict) and "kind" not in table
        }
        settings |= read_population(folder / Path(result).expanduser(), wanted)
    changes = {key: _resolve(key, value, source, folder) for key, value in given.items()}
    return _with_local_rate(_overlay(settings, changes), inherited)


def _with_local_rate(settings: dict[str, Any], base: dict[str, Any]) -> dict[str, Any]:
    """Return the settings with the base's local merger rate, unless they have one. It suits any shape."""
    rate, local = settings["merger_rate"], {"local": base["merger_rate"]["local"]}
    if isinstance(rate, dict):
        rate = local | rate
    elif isinstance(rate, RateShape) and rate.local is None:
        rate = rate.model_copy(update=local)
    return settings | {"merger_rate": rate}


def _resolve(key: str, value: Any, source: str, folder: Path) -> Any:
    """Return one section of the settings, with its files read and its functions tabulated."""
    if foreign := _foreign_class(value):
        value = _function_of(key, value) if foreign is type(value) else None
        if value is None:
            raise _refusal(f"{source}: {key}", foreign)
    if callable(value):
        if key not in _FROM_FUNCTION:
            raise InputError(f"{source}: {key} is a function. Only masses and merger_rate may be functions.")
        try:
            return _FROM_FUNCTION[key](value)
        except InputError as error:
            raise InputError(f"{source}: {key}: {error}") from error.__cause__
    if key in _FROM_FILE and isinstance(value, str):
        return _FROM_FILE[key](folder / Path(value).expanduser())
    if key == "magnification" and isinstance(value, dict):
        if isinstance(pairs := value.get("pairs"), str):
            return value | {"pairs": read_pair_table(folder / Path(pairs).expanduser())}
        if not isinstance(pairs, dict | Section | None):
            raise InputError(f"{source}: magnification.pairs must name a file of lenses, in quotes.")
    return value


def _foreign_class(value: Any) -> type | None:
    """Return a user's subclass among these sections, or None if there is none.

    A store would keep only its fields, and would restore it as its parent class.
    """
    if not isinstance(value, Section | dict):
        return None
    if isinstance(value, Section) and not type(value).__module__.startswith("lensscan."):
        return type(value)
    return next(filter(None, map(_foreign_class, dict(value).values())), None)


def _function_of(key: str, section: Any) -> Callable[..., Any] | None:
    """Return the function by which a user's subclass of masses or of the merger rate can be tabulated."""
    if key == "masses" and hasattr(section, "distribution"):
        return section.distribution().density
    return getattr(section, "shape", None) if key == "merger_rate" else None


def _refusal(location: str, subclass: type) -> InputError:
    return InputError(
        f"{location}: {subclass.__name__} is a subclass, whose code a store cannot keep. "
        "Give a dictionary of settings, in which masses and merger_rate may be functions."
    )


def _plain(value: Any, depth: int = 0) -> Any:
    """Return a copy of the settings in the types that a TOML file gives."""
    if isinstance(value, Mapping):
        if depth > 8:
            raise InputError("model: its dictionaries are nested too deeply. Shape it like a model file.")
        return {str(key): _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return str(value) if isinstance(value, PathLike) else value


def _overlay(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return `base` with the changes.

    A table of another `kind` replaces the base's, and any other is merged. A least magnification holds for
    all sources, unless the changes that state it also state a fraction of faint ones.
    """
    if isinstance(stated := changes.get("magnification"), dict) and "minimum" in stated:
        changes = changes | {"magnification": {"faint_fraction": 0.0} | stated}
    merged = base | changes
    for key, table in changes.items():
        inherited = base.get(key)
        if isinstance(table, dict) and isinstance(inherited, dict):
            kind = inherited.get("kind")
            if table.get("kind", kind) == kind:
                merged[key] = inherited | table
    return merged
