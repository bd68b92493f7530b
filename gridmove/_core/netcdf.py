"""The one place that opens NetCDF files."""

from pathlib import Path

import xarray as xr

from gridmove.errors import InputError

SUFFIXES = (".nc", ".nc4", ".cdf")


def open_netcdf(path: Path, decode_times: bool = False) -> xr.Dataset:
    """Open a local NetCDF file lazily. The caller closes it.

    Times are left as numbers unless asked for, since a climatology's year 0 cannot be decoded.
    """
    if not path.is_file():
        raise InputError(f"Cannot read {path}: there is no such file. Check the path.")
    try:
        return xr.open_dataset(
            path, engine="netcdf4", decode_times=decode_times, decode_timedelta=False, cache=False
        )
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {path.name} as NetCDF ({error}). Check that the file is whole, or open "
            "it yourself and pass the Dataset or DataFrame."
        ) from None
