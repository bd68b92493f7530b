"""Zarr stores, whose fill value is what a chunk that was never written reads as."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gridmove.space.raster.fill_values import is_temperature


class Chunks:
    """The chunks of one array. A variable's encoding holds this as ``"zarr_chunks"``.

    Attributes
    ----------
    fill_value : float
        Before any scale and offset.
    unmasked : bool
        Whether xarray would have taken every 0 to be missing.
    """

    def __init__(
        self, store: Any, name: str, dims: tuple, fill_value: float, unmasked: bool
    ) -> None:
        self._store, self._name, self._dims = store, name, dims
        self.fill_value, self.unmasked = fill_value, unmasked

    @cached_property
    def _arrays(self) -> list[Any]:
        """The array with two different fill values, unless every chunk is there."""
        import zarr

        array = zarr.open_array(self._store, path=self._name, mode="r")
        if array.shards is None and array.nchunks_initialized == array.nchunks:
            return []
        notes = array.metadata.to_dict()
        return [zarr.Array.from_dict(array.store_path, notes | {"fill_value": x}) for x in (0, 1)]

    def unwritten(self, part: Mapping[Any, Any]) -> xr.Variable | None:
        """Return which values of a part are in chunks that were never written, or None for none."""
        if not self._arrays:
            return None
        key = tuple(part.get(dim, slice(None)) for dim in self._dims)
        zero, one = (array.oindex[key] for array in self._arrays)
        dims = [dim for dim, each in zip(self._dims, key, strict=True) if not np.isscalar(each)]
        return xr.Variable(dims, (zero == 0) & (one == 1))


def open_zarr(store: Any) -> xr.Dataset:
    """Open a store with nothing decoded, and with Zarr's default fill value of 0 as a value."""
    dataset = xr.open_dataset(
        store, engine="zarr", decode_cf=False, cache=False, consolidated=False
    )
    for name, variable in dataset.variables.items():
        if variable.dtype.kind not in "iuf":
            continue
        # Format 2 has one fill value for both meanings. Format 3 has an attribute for gaps.
        own = variable.encoding.get("fill_value")
        unmasked = own is None and variable.attrs.get("_FillValue") == 0
        if unmasked and variable.ndim > 1 and is_temperature(str(name), variable.attrs):
            continue
        if unmasked:
            del variable.attrs["_FillValue"]
        if own is None and "_FillValue" not in variable.attrs:
            own = 0
        if own is not None and np.isfinite(own):
            chunks = Chunks(store, str(name), variable.dims, float(own), bool(unmasked))
            variable.encoding["zarr_chunks"] = chunks
    return dataset
