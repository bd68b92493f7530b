"""Saved fits under damage, interruption and a full disk."""

import errno
import shutil
import signal
import struct
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from xarray.backends import locks

import gridmove as gm
from gridmove._core import checksums
from tests.studies import quietly

OLD = Path(__file__).parent / "formats" / "fit-1.nc"


@pytest.fixture(scope="module")
def fit():
    return quietly(gm.load_fit, OLD)


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    fit.save(path)
    return path


def flipped(source, target, place, bit=4):
    content = bytearray(source.read_bytes())
    content[place] ^= 1 << bit
    target.write_bytes(content)
    return target


@given(share=st.floats(0, 0.999), bit=st.integers(0, 7))
def test_any_flipped_bit_is_noticed(saved, share, bit):
    path = flipped(saved, saved.with_name("bad.nc"), int(share * saved.stat().st_size), bit)
    with pytest.raises(gm.InputError, match=r"bad\.nc is damaged"):
        gm.load_fit(path)


@pytest.mark.parametrize("new", [True, False])
@pytest.mark.parametrize("byte", [2, 6])
def test_a_damaged_estimate_or_variance_is_noticed(fit, saved, tmp_path, new, byte):
    source = saved if new else OLD
    for value in fit.estimate["log_M"], fit.covariance.loc["log_M", "log_M"]:
        place = source.read_bytes().index(struct.pack("<d", value)) + byte
        with pytest.raises(gm.InputError, match="damaged"):
            gm.load_fit(flipped(source, tmp_path / "bad.nc", place))


@pytest.mark.parametrize("name", ["grid/open_x", "fields/fields_0", "tags/tags_0"])
def test_an_array_that_format_1_has_lost_is_noticed(tmp_path, name):
    with netCDF4.Dataset(path := shutil.copy(OLD, tmp_path), "a") as file:
        file[name][...] = np.ma.masked
    with pytest.raises(gm.InputError, match=f"{name} are lost"):
        gm.load_fit(path)


def test_a_copy_laid_out_anew_opens_but_one_with_other_content_does_not(fit, saved, tmp_path):
    def copy(source, target):
        target.setncatts(source.__dict__)
        for name, dimension in source.dimensions.items():
            target.createDimension(name, len(dimension))
        for name, variable in reversed(source.variables.items()):
            attributes = dict(variable.__dict__)
            fill = attributes.pop("_FillValue", None)
            made = target.createVariable(name, variable.dtype, variable.dimensions, fill_value=fill)
            made.setncatts(attributes)
            made[...] = variable[...]
        for name, group in source.groups.items():
            copy(group, target.createGroup(name))

    path = tmp_path / "copy.nc"
    with netCDF4.Dataset(saved) as source, netCDF4.Dataset(path, "w") as target:
        source.set_auto_maskandscale(False)
        copy(source, target)
    assert checksums.bytes_match(path) is None
    assert quietly(gm.load_fit, path).parameters.equals(fit.parameters)
    with netCDF4.Dataset(path, "a") as file:
        file["gradient"][0] = 1.0
    with pytest.raises(gm.InputError, match="checksum does not match"):
        gm.load_fit(path)


@pytest.mark.parametrize("action", ["save", "load"])
def test_ctrl_c_never_strikes_while_xarray_holds_a_lock(fit, saved, tmp_path, monkeypatch, action):
    path, acquire, struck = Path(shutil.copy(saved, tmp_path)), locks.CombinedLock.__enter__, []

    def interrupted(lock):
        acquire(lock)
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:  # were it let through, the test would hang and not fail
            struck.append(lock)

    monkeypatch.setattr(locks.CombinedLock, "__enter__", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit.save(path) if action == "save" else gm.load_fit(path)
    finally:
        signal.signal(signal.SIGINT, before)
    assert not struck and list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == saved.read_bytes()


@pytest.mark.parametrize("room", [0, 5_000, 100_000, -10])
def test_a_full_disk_is_named_and_leaves_the_old_file(fit, saved, tmp_path, room):
    resource = pytest.importorskip("resource")
    (path := tmp_path / "fit.nc").write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room % saved.stat().st_size, limits[1]))
    try:
        with pytest.raises(OSError, match=r"Cannot write \S*/fit\.nc .*Free some space") as caught:
            fit.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    fit.save(path)
    assert xr.load_dataset(path)["estimate"].values.tolist() == fit.estimate.tolist()
