"""Tables and settings as plain NetCDF variables, which come back exactly and hold no pickle.

Users' names and text go into JSON, never into NetCDF names or strings, which forbid some
characters. Times go as integers with no units, so that no reader decodes them.
"""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridmove.errors import InputError


def pack_json(value: object, name: str) -> dict[str, xr.Variable]:
    """Return a variable of this name that holds `value` as the bytes of its JSON."""
    text = json.dumps(value, default=_jsonable)
    content = np.frombuffer(text.encode("ascii"), dtype=np.uint8).copy()
    return {name: xr.Variable(f"{name}_byte", content, {"comment": "JSON text"})}


def unpack_json(dataset: xr.Dataset, name: str) -> Any:
    """Return what `pack_json` stored."""
    if name not in dataset:
        raise InputError(f"The dataset has no {name!r}. Pass one that to_dataset() made.")
    return json.loads(dataset[name].to_numpy().astype(np.uint8).tobytes())


def pack_frame(frame: pd.DataFrame, name: str) -> dict[str, xr.Variable]:
    """Return variables, all named from `name`, that hold a DataFrame's columns.

    Numbers, booleans, times, text and categories keep their types. Any other object becomes text.
    """
    variables, columns = {}, []
    for number, (label, series) in enumerate(frame.items()):
        values, description = _encode(series)
        variables[f"{name}_{number}"] = xr.Variable(f"{name}_row", values)
        columns.append({"name": label, **description})
    return variables | pack_json(columns, f"{name}_columns")


def unpack_frame(dataset: xr.Dataset, name: str) -> pd.DataFrame:
    """Return the DataFrame that `pack_frame` stored, with a RangeIndex."""
    columns = enumerate(unpack_json(dataset, f"{name}_columns"))
    return pd.DataFrame(
        {c["name"]: _decode(dataset[f"{name}_{number}"].to_numpy(), c) for number, c in columns}
    )


def _jsonable(value: object) -> object:
    return value.item() if isinstance(value, np.number | np.bool_) else str(value)


def _encode(series: pd.Series) -> tuple[np.ndarray, dict[str, Any]]:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        values, inner = _encode(pd.Series(dtype.categories))
        categories = {"values": values.tolist(), "stored": str(values.dtype), **inner}
        description = {"form": "category", "categories": categories, "ordered": dtype.ordered}
        return series.cat.codes.to_numpy(np.int32), description
    if isinstance(dtype, pd.DatetimeTZDtype):
        values, description = _encode(series.dt.tz_convert(None))
        return values, {**description, "zone": str(dtype.tz)}
    if isinstance(dtype, np.dtype) and dtype.kind in "mMbiuf":
        stored = {"m": np.int64, "M": np.int64, "b": np.int8}.get(dtype.kind, dtype)
        values = series.to_numpy().astype(np.float32 if dtype == np.float16 else stored)
        return values, {"form": "array", "dtype": str(dtype)}
    cells = series.to_numpy(dtype=object)
    # Text repeats, so it is stored once. Not through pandas, which ends a string at a NUL.
    keys = [
        cell if isinstance(cell, str) else (json.dumps(cell, default=_jsonable),)
        for cell in (cells if dtype == np.dtype(object) else _with_none(cells)).tolist()
    ]
    labels = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    codes = np.fromiter(map(labels.__getitem__, keys), np.int32, len(keys))
    kept = [str(key) if isinstance(key, str) else json.loads(key[0]) for key in labels]
    return codes, {"form": "labels", "dtype": str(dtype), "labels": kept}


def _with_none(cells: np.ndarray) -> np.ndarray:
    return np.where(pd.isna(cells), np.array(None), cells)


def _decode(values: np.ndarray, description: dict[str, Any]) -> pd.Series:
    if description["form"] == "category":
        inner = description["categories"]
        categories = _decode(np.array(inner["values"], dtype=inner["stored"]), inner)
        dtype = pd.CategoricalDtype(pd.Index(categories), description["ordered"])
        return pd.Series(pd.Categorical.from_codes(values, dtype=dtype))
    if description["form"] == "array":
        series = pd.Series(values.astype(description["dtype"]))
        if "zone" in description:
            return series.dt.tz_localize("UTC").dt.tz_convert(description["zone"])
        return series
    labels = np.fromiter(description["labels"], dtype=object)
    series = pd.Series(labels[values], dtype=object)
    if description["dtype"] == "str":  # before pandas 3, astype would write gaps as "None"
        return series.astype("str").where(series.notna())
    try:
        return series.astype(description["dtype"])
    except (TypeError, ValueError, ImportError):  # a type such as geometry, which stays text
        return series
