"""A versioned NetCDF file with a group for each input, as every kind of fit is saved in."""

import os
import threading
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridmove._core import checksums, store
from gridmove._core.files import replacing
from gridmove._core.signals import uninterrupted
from gridmove.errors import InputError
from gridmove.stats.uncertainty import Z95

_NETCDF = threading.RLock()  # the library serves one thread at a time


class Kind(NamedTuple):
    """A kind of file: its title, its present format version, and the call that writes it."""

    title: str
    version: int
    writer: str

    def attributes(self) -> dict[str, Any]:
        """Return what marks a file as of this kind."""
        marks = {"title": self.title, "format_version": self.version}
        return marks | {"gridmove_version": version("gridmove")}


def write(
    path: str | os.PathLike[str], root: xr.Dataset, inputs: Mapping[str, Any], **more: xr.Dataset
) -> None:
    """Write the root, a group for each input that is not None, and any more groups."""
    groups = {name: part.to_dataset() for name, part in inputs.items() if part is not None}
    packed = {"zlib": True, "complevel": 1, "fletcher32": True}
    with _NETCDF, replacing(path) as draft:
        with uninterrupted():
            root.to_netcdf(draft, engine="netcdf4")
        for name, group in (groups | more).items():
            encoding = {key: packed for key, part in group.data_vars.items() if part.size > 1}
            with uninterrupted():
                group.to_netcdf(draft, mode="a", group=name, engine="netcdf4", encoding=encoding)
        with uninterrupted():
            checksums.seal(draft)


def read(
    path: str | os.PathLike[str],
    kind: Kind,
    restore: Callable[[dict[str, xr.Dataset]], dict[str, Any]],
) -> dict[str, Any]:
    """Return what `restore` makes of a file's groups, of which the root is named ""."""
    if not (path := Path(path)).is_file():
        raise InputError(f"Cannot read {path}: there is no such file. Check the path.")
    try:
        if (intact := checksums.bytes_match(path)) is False:
            raise _damaged(path, "its checksum does not match")
        groups = _read_groups(path)
        found = groups[""].attrs.get("format_version")
        if groups[""].attrs.get("title") != kind.title or found is None:
            raise InputError(f"{path} is not a {kind.title}. Give a file that {kind.writer} wrote.")
        if found > kind.version:
            raise InputError(
                f"{path} has format version {found}, and this gridmove reads up to "
                f"{kind.version}. Upgrade gridmove."
            )
        if not intact and (fault := _fault(path, groups)):
            raise _damaged(path, fault)
        return restore(groups)
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"Cannot read {path} as a {kind.title} ({type(error).__name__}: {error}). Check that "
            f"it is whole, and that {kind.writer} wrote it."
        ) from None


def _read_groups(path: Path) -> dict[str, xr.Dataset]:
    with _NETCDF, uninterrupted():
        groups = xr.open_groups(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
        try:
            return {name.strip("/"): group.load() for name, group in groups.items()}
        finally:
            for group in groups.values():
                group.close()


def _damaged(path: Path, fault: str) -> InputError:
    return InputError(
        f"{path} is damaged, or was changed after it was saved: {fault}. Use a copy that is "
        "whole, or fit again."
    )


def _fault(path: Path, groups: dict[str, xr.Dataset]) -> str | None:
    """Return what is wrong with a file that has no checksum of its bytes, if anything."""
    root = groups[""]
    if checksums.ATTRIBUTE in root.attrs:
        with _NETCDF:
            same = checksums.content_digest(path) == root.attrs[checksums.ATTRIBUTE]
        return None if same else "its checksum does not match"
    if root.attrs["format_version"] != 1:
        return "its checksum is missing"
    return _blank(groups) or _contradiction(root)


def _blank(groups: dict[str, xr.Dataset]) -> str | None:
    """Find an array of format 1 whose index is damaged, for which NetCDF gives its fill value."""
    import netCDF4  # only here, since it takes 15 MB

    for label, group in groups.items():
        for name, variable in group.data_vars.items():
            values = variable.to_numpy()
            if values.dtype.kind == "i":
                lost = values == netCDF4.default_fillvals[values.dtype.str[1:]]
            elif values.dtype.kind == "f" and label in ("fields", "grid"):  # these have no gaps
                lost = np.isnan(values)
            else:
                continue
            if values.size > 1 and lost.all():
                return f"the values of {label}/{name} are lost"
    return None


def _contradiction(root: xr.Dataset) -> str | None:
    """Check the root of format 1, which has no checksum, by what it says twice."""
    names = root["parameter"].to_numpy().tolist()
    notes = store.unpack_json(root, "fit_settings")
    if notes.get("names", names) != names or not set(notes["fixed"]) <= set(names):
        return "its lists of parameters disagree"
    with np.errstate(all="ignore"):
        se = np.sqrt(np.diag(root["covariance"]))
        for name in ("covariance", "robust_covariance"):
            matrix = root[name].to_numpy()
            spread = np.fmax(np.sqrt(np.diag(matrix)), se)
            limit = np.outer(spread, spread)
            # Rounding in an ill-conditioned product must never refuse a sound file.
            if np.any((abs(matrix - matrix.T) > 1e-3 * limit) | (abs(matrix) > 1.01 * limit)):
                return f"its {name} is not a covariance matrix"
        if "se" not in root:  # an age-structured fit
            return None
        estimate, reach = root["estimate"].to_numpy(), Z95 * se
        for name, value in {"se": se, "lower": estimate - reach, "upper": estimate + reach}.items():
            stored = root[name].to_numpy()
            size = abs(stored) + root["se"].to_numpy()
            same = (abs(stored - value) <= 1e-14 * size) | (stored == value)
            if (wrong := ~same & ~(np.isnan(stored) & np.isnan(value))).any():
                return f"the estimate and the interval of {names[wrong.argmax()]} disagree"
    return None
