"""A Dataset as rows. CF's trajectories may be single, padded, contiguous or indexed."""

from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gridmove._core.wording import quote_all
from gridmove.data.tables import units
from gridmove.data.tables.reading import Guesses, check_size
from gridmove.errors import InputError

_STANDARD = {"longitude": "lon", "latitude": "lat", "time": "date"}
_PROJECTED = {"projection_x_coordinate": "x", "projection_y_coordinate": "y"}


def dataset_rows(
    dataset: xr.Dataset, name: str, tracks: bool, notes: Guesses
) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """Return a Dataset's rows, and the units of its columns."""
    if tracks:
        dataset = _fixes(dataset, name, notes)
    # xarray would repeat a variable along the dimensions that it lacks, and so multiply counts.
    elif any(variable.ndim < len(dataset.dims) for variable in dataset.data_vars.values()):
        raise _no_table(name)
    if not dataset.dims:
        raise _no_table(name)
    check_size(name, int(np.prod(list(dataset.sizes.values()), dtype=float)))
    bare = [dim for dim in dataset.dims if dim not in dataset.coords]
    frame = dataset.to_dataframe().reset_index().drop(columns=bare)
    stated = {key: str(each.attrs.get("units", "")) for key, each in dataset.variables.items()}
    return frame, {key: units.stated(unit) for key, unit in stated.items()}


def _no_table(name: str) -> InputError:
    return InputError(
        f"The variables of {name} do not all have the same dimensions, so they are no table. "
        "Select those that belong to it, or pass a DataFrame."
    )


def _with(dataset: xr.Dataset, attribute: str) -> dict[Hashable, str]:
    found = dataset.variables.items()
    return {key: str(each.attrs[attribute]) for key, each in found if attribute in each.attrs}


def _fixes(dataset: xr.Dataset, name: str, notes: Guesses) -> xr.Dataset:
    """Return a Dataset in which what describes a whole track can be repeated on its fixes."""
    for key, fixes in _with(dataset, "sample_dimension").items():
        counts = dataset[key].fillna(0).to_numpy().astype(np.int64)
        if (counts < 0).any() or counts.sum() != dataset.sizes.get(fixes):
            raise InputError(f"In {name}, {key!r} does not add up to the size of {fixes!r}.")
        track = xr.Variable(fixes, np.repeat(np.arange(len(counts)), counts))
        dataset = dataset.isel({dataset[key].dims[0]: track}).drop_vars([key])
    for key, tracks in _with(dataset, "instance_dimension").items():
        index = dataset[key].variable
        if not np.isin(index, np.arange(dataset.sizes.get(tracks, 0))).all():
            raise InputError(f"In {name}, {key!r} is not a place along {tracks!r} for every fix.")
        dataset = dataset.drop_vars([key]).isel({tracks: index.astype(np.int64)})

    roles = _with(dataset, "standard_name")
    names = {key: (_STANDARD | _PROJECTED).get(role) for key, role in roles.items()}
    names |= {
        k: "tag_id" for k, role in _with(dataset, "cf_role").items() if role == "trajectory_id"
    }
    # Only one variable can have each name, and a position has the most dimensions.
    own = {
        names[key]: key for key in sorted(names, key=lambda key: dataset[key].ndim) if names[key]
    }
    renamed = {key: new for new, key in own.items() if new not in dataset.variables}
    if renamed:
        told = ", ".join(f"{key!r} as {new}" for key, new in renamed.items())
        notes.guess(f"Variables of {name} are read by their CF attributes: {told}.")
        dataset = dataset.rename_vars(renamed)

    place = next(
        (k for k in dataset.variables if str(k).lower() in ("lon", "longitude", "x")), None
    )
    if place is None:
        return dataset
    dims = dataset[place].dims
    if apart := [key for key, each in dataset.variables.items() if not set(each.dims) <= set(dims)]:
        notes.guess(f"Variables of {name} that are not by fix are not read: {quote_all(apart)}.")
        dataset = dataset.drop_vars(apart)
    if dataset.attrs.get("featureType", "").lower() == "trajectory" and not any(
        "id" in str(key).lower() or str(key).lower() in ("ptt", "tag") for key in dataset.variables
    ):
        notes.guess(f"{name} names no track, so each is named after its place in the file.")
        along = [dim for dim in dims if str(dim).lower().startswith("traj") and len(dims) > 1]
        dataset = dataset.assign(tag_id=dataset[along[0]].variable if along else Path(name).stem)
    return dataset
