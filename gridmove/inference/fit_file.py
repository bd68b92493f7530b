"""A versioned NetCDF file with a group for each input, as every kind of fit is saved in."""

import os
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from gridmove._core.files import replacing
from gridmove.errors import InputError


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
    with replacing(path) as draft:
        root.to_netcdf(draft, engine="netcdf4")
        for name, group in (groups | more).items():
            # The checksum turns a damaged file into an error, not into other numbers.
            packed = {"zlib": True, "complevel": 1, "fletcher32": True}
            encoding = {key: packed for key, part in group.data_vars.items() if part.size > 1}
            group.to_netcdf(draft, mode="a", group=name, engine="netcdf4", encoding=encoding)


def read(
    path: str | os.PathLike[str],
    kind: Kind,
    restore: Callable[[dict[str, xr.Dataset]], dict[str, Any]],
) -> dict[str, Any]:
    """Return what `restore` makes of a file's groups, of which the root is named ""."""
    if not (path := Path(path)).is_file():
        raise InputError(f"Cannot read {path}: there is no such file. Check the path.")
    try:
        groups = _read_groups(path)
        found = groups[""].attrs.get("format_version")
        if groups[""].attrs.get("title") != kind.title or found is None:
            raise InputError(f"{path} is not a {kind.title}. Give a file that {kind.writer} wrote.")
        if found > kind.version:
            raise InputError(
                f"{path} has format version {found}, and this gridmove reads up to "
                f"{kind.version}. Upgrade gridmove."
            )
        return restore(groups)
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot read {path} as a {kind.title} ({type(error).__name__}: {error}). Check that "
            f"it is whole, and that {kind.writer} wrote it."
        ) from None


def _read_groups(path: Path) -> dict[str, xr.Dataset]:
    groups = xr.open_groups(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    try:
        return {name.strip("/"): group.load() for name, group in groups.items()}
    finally:
        for group in groups.values():
            group.close()
