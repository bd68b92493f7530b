"""The one place that calls CuPy. All arithmetic on the device is in the `.cu` files."""

import importlib
import re
from functools import cache
from importlib.resources import files
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridmove.errors import InputError

_BLOCK = 256
_FILES = ("common.cu", "forward.cu", "adjoint.cu", "multiply.cu")
_TYPES = {"whole": np.int64, "int": np.int32, "double": np.float64}
_INSTALL = (
    'On a machine with an NVIDIA GPU, install gridmove\'s gpu extra: pip install ".[gpu]" in its '
    "folder for CUDA 12, or \".[gpu-cuda13]\" for CUDA 13. Or use backend='cpu'."
)


@cache
def source() -> str:
    """Return the CUDA source."""
    folder = files(__package__)
    return "\n".join(folder.joinpath(name).read_text(encoding="ascii") for name in _FILES)


@cache
def _fields(struct: str) -> dict[str, tuple[type, bool]]:
    """Return the type of each field of a struct in the source, and whether it is a pointer."""
    body = re.sub("//.*", "", source()).split(f"struct {struct} {{")[1].split("}")[0]
    return {
        name: (_TYPES[kind], bool(star))
        for kind, names in re.findall(r"\b(whole|int|double) ([^;]*);", body)
        for star, name in re.findall(r"(\*?)(\w+)", names)
    }


class Struct(NamedTuple):
    """A kernel's argument, with the arrays on the device that must live as long as it does."""

    record: NDArray
    arrays: list[Any]


class Device:
    """The current CUDA device, with the kernels loaded."""

    def __init__(self) -> None:
        try:
            self._cupy = cupy = importlib.import_module("cupy")
        except ImportError as error:
            raise InputError(f"backend='cupy' needs CuPy ({error}). {_INSTALL}") from None
        try:
            found, why = cupy.cuda.runtime.getDeviceCount(), "there is none"
        except RuntimeError as error:
            found, why = 0, str(error)
        if not found:
            raise InputError(f"backend='cupy' found no CUDA device ({why}). {_INSTALL}")
        try:  # CuPy looks for NVRTC only at its first use
            cupy.cuda.nvrtc.getVersion()
        except (ImportError, OSError, RuntimeError) as error:
            raise InputError(
                "backend='cupy' needs NVRTC, with which CuPy compiles the kernels, and it did not "
                f"load ({' '.join(str(error).split())}). {_INSTALL}"
            ) from None
        self._module = cupy.RawModule(code=source(), options=("--std=c++17",))
        self._kernels: dict[str, Any] = {}

    def free_bytes(self) -> int:
        """Return the device memory that can still be taken."""
        free, _ = self._cupy.cuda.runtime.memGetInfo()
        return free + self._cupy.get_default_memory_pool().free_bytes()

    def zeros(self, *shape: int) -> Any:
        """Return doubles on the device."""
        return self._cupy.zeros(shape, dtype=np.float64)

    def empty(self, size: int, dtype: type = np.float64) -> Any:
        """Return memory on the device, with whatever it holds."""
        return self._cupy.empty((size,), dtype=dtype)

    def put(self, values: ArrayLike) -> Any:
        """Copy an array to the device, as 64-bit integers or doubles."""
        array = np.asarray(values)
        kind = np.int64 if array.dtype.kind in "iub" else np.float64
        return self._cupy.asarray(np.ascontiguousarray(array, dtype=kind))

    def get(self, array: Any) -> NDArray[np.float64]:
        """Copy an array from the device, once all launches before it have finished."""
        return self._cupy.asnumpy(array)

    def struct(self, name: str, **values: Any) -> Struct:
        """Fill a struct of the source. NumPy arrays go to the device together, and None is null."""
        fields = _fields(name)
        types = [(key, np.uint64 if pointer else kind) for key, (kind, pointer) in fields.items()]
        record, arrays = np.zeros(1, types), []
        hosted = {key: value for key, value in values.items() if isinstance(value, np.ndarray)}
        if hosted:
            starts = np.cumsum([0, *(value.size for value in hosted.values())])
            packed = np.zeros(starts[-1] + 1)
            for (key, value), start in zip(hosted.items(), starts, strict=False):
                packed[start:].view(fields[key][0])[: value.size] = value.ravel()
            arrays.append(self.put(packed))
            for key, start in zip(hosted, starts.tolist(), strict=False):
                record[key] = arrays[0].data.ptr + 8 * start
        for key, (kind, pointer) in fields.items():
            value = values[key]
            if not pointer:
                record[key] = value
            elif value is not None and key not in hosted:
                assert value.dtype == kind, key
                record[key] = value.data.ptr
                arrays.append(value)
        return Struct(record, arrays)

    def launch(self, name: str, threads: int, *arguments: Any) -> None:
        """Run a kernel whose threads work alone, and whose first argument is their number."""
        self.launch_blocks(name, -(-int(threads) // _BLOCK), _BLOCK, threads, *arguments)

    def launch_blocks(self, name: str, blocks: int, threads: int, *arguments: Any) -> None:
        """Run a kernel. NumPy arrays among the arguments are copied to the device first."""
        if not blocks:
            return
        if name not in self._kernels:
            self._kernels[name] = self._module.get_function(name)
        self._kernels[name]((int(blocks),), (threads,), tuple(map(self._pack, arguments)))

    def _pack(self, value: Any) -> Any:
        if isinstance(value, Struct):
            return value.record  # CuPy passes an array of one element by value
        if isinstance(value, np.ndarray):
            return self.put(value)
        if isinstance(value, Integral | np.bool_):
            return np.int64(int(value))
        return np.float64(value) if isinstance(value, float) else value
