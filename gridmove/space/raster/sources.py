"""Whatever holds fields, as Datasets that are opened one at a time and read lazily."""

import glob
import gzip
import os
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from zipfile import BadZipFile

import pandas as pd
import xarray as xr

from gridmove._core.memory import format_bytes
from gridmove._core.signals import uninterrupted
from gridmove.errors import InputError
from gridmove.space.raster import dym
from gridmove.space.raster.choices import Choices
from gridmove.space.raster.zarr_store import open_zarr

_One: TypeAlias = str | os.PathLike[str] | xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series
FieldSource: TypeAlias = _One | Sequence[_One]
TableReader: TypeAlias = Callable[[Any, Choices], "Source"]

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf", ".nc.gz")
_STARTS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF", dym.START)
_ZARR_FILES = ("zarr.json", ".zgroup", ".zmetadata")
_OTHER_FORMATS = (".grib", ".grb", ".grib2", ".grb2", ".tif", ".tiff", ".hdf", ".mat")
_OPENERS: dict[str, Callable[[Any], xr.Dataset]] = {
    "NetCDF": partial(xr.open_dataset, engine="netcdf4", decode_cf=False, cache=False),
    "Zarr": open_zarr,
    "DYM": dym.open_dym,
}


class Source(NamedTuple):
    """One file or Dataset: its name for messages, how to open it, and what was guessed so far."""

    name: str
    open: Callable[[], AbstractContextManager[xr.Dataset]]
    guesses: tuple[str, ...] = ()

    @classmethod
    def in_memory(cls, name: str, dataset: xr.Dataset, guesses: Sequence[str] = ()) -> "Source":
        """Return a source for a Dataset that is open already, and is left open."""
        return cls(name, lambda: nullcontext(dataset), tuple(guesses))


def list_sources(source: Any, choices: Choices, read_table: TableReader | None) -> list[Source]:
    """Return the parts of a path, pattern, folder, Dataset, DataArray, table or list of those.

    Tables are read in a layer that this one cannot import, so the caller passes their reader.
    """
    many = isinstance(source, list | tuple | set | Iterator)
    items = sorted(source, key=str) if isinstance(source, set) else source if many else [source]
    sources = [each for item in items for each in _expand(item, choices, read_table or _no_table)]
    if not sources:
        raise InputError("The list of field files is empty. Check the folder or the pattern.")
    return sources


def name_of(sources: Sequence[Source]) -> str:
    """Name several sources for a message."""
    if len(sources) <= 2:
        return " and ".join(dict.fromkeys(source.name for source in sources))
    return f"{sources[0].name} and {len(sources) - 1:,} more"


def is_gridded(path: Path) -> bool:
    """Tell whether a path is NetCDF, Zarr or DYM, by its name or else its contents."""
    suffixes = (*NETCDF_SUFFIXES, ".zarr", ".zarr.zip", ".dym")
    return path.name.lower().endswith(suffixes) or _is_zarr(path) or _start(path) in _STARTS


def _start(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(4)
    except OSError:
        return b""


def _no_table(item: Any, choices: Choices) -> Source:
    raise InputError("Give this field as NetCDF, Zarr or an xarray Dataset, not as a table.")


def _expand(item: Any, choices: Choices, read_table: TableReader) -> list[Source]:
    if isinstance(item, xr.DataArray):
        if item.name is None:
            raise InputError("The DataArray has no name. Give it one, as with .rename('sst').")
        item = item.to_dataset()
    if isinstance(item, xr.Dataset):
        return [Source.in_memory("the fields dataset", item)]
    if isinstance(item, pd.DataFrame | pd.Series):
        return [read_table(item, choices)]
    if not isinstance(item, str | os.PathLike):
        raise InputError(
            f"Cannot read fields from a {type(item).__name__}. Pass a path, an xarray Dataset or "
            "DataArray, a pandas DataFrame or Series, or a list of them."
        )
    return [
        Source(path.name, partial(_open, path)) if is_gridded(path) else read_table(path, choices)
        for path in _paths(Path(item).expanduser())
    ]


def _paths(path: Path) -> list[Path]:
    if path.is_dir() and not _is_zarr(path):
        # Names with a dot first are drafts, or the shadows that macOS leaves.
        shown = (each for each in path.iterdir() if not each.name.startswith("."))
        found = sorted(each for each in shown if is_gridded(each))
        if not found:
            raise InputError(f"The folder {path} holds no NetCDF, Zarr or DYM file. Check it.")
        return found
    found = [path] if path.exists() else _matches(path)
    if not found:
        raise InputError(f"Cannot read {path}: there is no such file. Check the path.")
    for each in found:
        if each.suffix.lower() in _OTHER_FORMATS and not is_gridded(each):
            raise InputError(
                f"Cannot read {each.name}: fields must be NetCDF, Zarr, DYM or a table. Convert "
                "it, or open it with xarray and pass the Dataset."
            )
    return found


def _matches(pattern: Path) -> list[Path]:
    # From the last real folder, whose own name may hold brackets.
    root = next((folder for folder in pattern.parents if folder.is_dir()), Path())
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)
    return [root / name for name in sorted(names)]


def _is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in _ZARR_FILES)


@contextmanager
def _open(path: Path) -> Iterator[xr.Dataset]:
    """Open a file with nothing decoded, so that a variable that is not needed cannot fail."""
    name = path.name.lower()
    form = "Zarr" if path.is_dir() or name.endswith(".zarr.zip") else "NetCDF"
    if name.endswith(".dym") or _start(path) == dym.START:
        form = "DYM"
    with ExitStack() as stack:
        try:
            store: Any = path
            if name.endswith(".zarr.zip"):
                from zarr.storage import ZipStore

                store = ZipStore(path, mode="r")
            elif name.endswith(".gz"):
                store = Path(stack.enter_context(tempfile.TemporaryDirectory())) / path.stem
                _unpack(path, store)
            with uninterrupted(), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of variables that may never be read
                dataset = _OPENERS[form](store)
        except (OSError, ValueError, KeyError, EOFError, zlib.error, BadZipFile) as error:
            raise InputError(
                f"Cannot read {path.name} as {form} ({error}). Check that the file is whole."
            ) from None
        stack.callback(uninterrupted()(dataset.close))
        if form == "NetCDF":
            _check_whole(store, dataset)
        yield dataset


def _unpack(path: Path, target: Path) -> None:
    """Unpack a gzip file, unless it is no NetCDF or is seen to be heading past the free disk."""
    room, size = shutil.disk_usage(target.parent).free, path.stat().st_size
    with path.open("rb") as raw, gzip.open(raw) as packed, target.open("wb") as plain:
        while chunk := packed.read(1 << 24):
            if not plain.tell() and chunk[:4] not in _STARTS:
                raise ValueError("it unpacks to another format")
            if (plain.tell() + len(chunk)) * max(size / raw.tell() / 2, 1) > room:
                raise ValueError(
                    f"it unpacks to more than the {format_bytes(room)} free in the temporary "
                    "folder: unpack it elsewhere"
                )
            plain.write(chunk)


def _check_whole(path: Path, dataset: xr.Dataset) -> None:
    """Refuse a classic file that was cut short, whose lost values the library reads as zeros."""
    if not _start(path).startswith(b"CDF"):
        return
    if path.stat().st_size < dataset.nbytes + _least_header(dataset):
        raise InputError(
            f"{path.name} is shorter than its header says, as after a broken download. Fetch it "
            "again."
        )


def _least_header(dataset: xr.Dataset) -> int:
    """Return a lower bound on the bytes of a classic file's header."""
    size = 32 + sum(8 + len(str(dim)) for dim in dataset.dims)
    size += sum(28 + len(str(name)) + 4 * each.ndim for name, each in dataset.variables.items())
    for attrs in (dataset.attrs, *(each.attrs for each in dataset.variables.values())):
        for key, value in attrs.items():
            size += 12 + len(key) + (len(value) if isinstance(value, str) else 1)
    return size
