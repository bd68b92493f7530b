"""A stand-in for the few parts of CuPy that gridmove calls, which runs the CUDA source on the CPU.

It is stricter than CuPy. Its arrays allow no arithmetic and no implicit copy to the host, a launch
checks every argument against the kernel's signature, and memory is counted, starts as NaN and can
run out. shim.h has the threads, blocks and barriers.
"""

import ctypes
import re
import subprocess
import tempfile
import time
import weakref
from collections import Counter
from functools import cache, wraps
from pathlib import Path
from types import SimpleNamespace

import numpy as np

GUARD = 64  # elements before and after each array, which no kernel may touch
TYPES = {"whole": np.int64, "double": np.float64}


def signatures(code):
    found = re.findall(r"^KERNEL (\w+)\((.*?)\) \{", code, flags=re.S | re.M)
    return {name: [part.strip().rsplit(" ", 1) for part in text.split(",")] for name, text in found}


@cache
def compiled(code):
    text = f"{Path(__file__).with_name('shim.h').read_text()}#line 1\n{code}"
    for name, arguments in signatures(code).items():
        values = ", ".join(f"*({kind}*)a[{j}]" for j, (kind, _) in enumerate(arguments))
        sizes = ", ".join(f"sizeof({kind})" for kind, _ in arguments)
        text += f"""
        extern "C" const long long sizes_{name}[] = {{{sizes}}};
        extern "C" int launch_{name}(void** a, unsigned g, unsigned b, int reversed, int line) {{
            return shim::launch([](void** a) {{ {name}({values}); }}, a, g, b, reversed, line);
        }}"""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernels.cpp"
        path.write_text(text)
        flags = ["-O1", "-std=c++17", "-Wall", "-Werror", "-shared", "-fPIC", "-Wl,-Bsymbolic"]
        command = ["g++", *flags, "-fcf-protection=none", path, "-o", path.with_suffix(".so")]
        subprocess.run(command, check=True)
        return ctypes.CDLL(str(path.with_suffix(".so")))


def on_device(method):
    """Count a call's processor time as the device's, so that the host's own can be told."""

    @wraps(method)
    def timed(self, *arguments, **keywords):
        start = time.process_time()
        try:
            return method(self, *arguments, **keywords)
        finally:
            self.seconds += time.process_time() - start

    return timed


class Array:
    def __init__(self, values, owner):
        self._values, self._owner = values, owner
        self.shape, self.size, self.dtype = values.shape, values.size, values.dtype
        self.data = SimpleNamespace(ptr=values.ctypes.data if values.size else 0)

    def __array__(self, *args, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __getitem__(self, index):
        assert isinstance(index, int | slice)
        return Array(self._values[index], self._owner)

    def __setitem__(self, index, other):
        self[index]._values[...] = other._values


class CuPy:
    """Set `left_out` to the line of a barrier in the source, to run without that barrier."""

    def __init__(self, memory=2**31, devices=1, reversed_threads=False, nvrtc=True, left_out=0):
        self.memory, self.used, self.seconds, self.counts = memory, 0, 0.0, Counter()
        self.reversed_threads, self.left_out = reversed_threads, left_out
        self._live = weakref.WeakValueDictionary()

        def count():
            if not devices:
                raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
            return devices

        def version():
            if not nvrtc:
                raise RuntimeError('Failure finding "libnvrtc.so.12": No such file\n')
            return 12, 9

        runtime = SimpleNamespace(
            getDeviceCount=count, memGetInfo=lambda: (self.memory - self.used, self.memory)
        )
        self.cuda = SimpleNamespace(runtime=runtime, nvrtc=SimpleNamespace(getVersion=version))

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0)

    def _allocate(self, shape, dtype):
        size = int(np.prod(shape))
        if self.used + 8 * size > self.memory:
            raise MemoryError("Out of memory allocating on the stand-in device")
        owner = self._live[object()] = np.full(size + 2 * GUARD, np.nan)
        self.used += 8 * size
        weakref.finalize(owner, self._release, 8 * size)
        return Array(owner.view(dtype)[GUARD : GUARD + size].reshape(shape), owner)

    def _release(self, size):
        self.used -= size

    @on_device
    def empty(self, shape, dtype):
        return self._allocate(shape, dtype)

    @on_device
    def zeros(self, shape, dtype):
        array = self._allocate(shape, dtype)
        array._values[...] = 0
        self.counts["clearings"] += array.size > 0
        return array

    @on_device
    def asarray(self, values):
        array = self._allocate(values.shape, values.dtype)
        array._values[...] = values
        self.counts.update({"uploads": 1, "bytes up": values.nbytes})
        return array

    @on_device
    def asnumpy(self, array):
        self.counts.update({"downloads": 1, "bytes down": array._values.nbytes})
        return array._values.copy()

    def RawModule(self, *, code, options):
        assert isinstance(options, tuple)

        def get_function(name):
            declared = signatures(code)[name]
            return lambda *launch: self._launch(code, name, declared, *launch)

        return SimpleNamespace(get_function=get_function)

    def _pack(self, kind, label, value):
        if kind.endswith("*"):
            dtype = TYPES[kind.removeprefix("const ").rstrip("*")]
            assert value.dtype == dtype and value._values.flags.c_contiguous, label
            return np.array([value.data.ptr], dtype=np.uint64)
        if kind in TYPES:
            assert type(value) is TYPES[kind], label
            return np.array([value])
        assert isinstance(value, np.ndarray) and value.size == 1, label  # a struct, by value
        starts, sizes = np.array([(x.ctypes.data, x.nbytes) for x in self._live.values()]).T
        for field in value.dtype.names:
            if value.dtype[field] == np.uint64 and (pointer := int(value[field][0])):
                assert any((starts < pointer) & (pointer < starts + sizes)), f"{field} is freed"
        return value

    @on_device
    def _launch(self, code, name, declared, grid, block, arguments):
        assert isinstance(arguments, tuple) and 0 < grid[0] < 2**31 and 0 < block[0] <= 512
        library = compiled(code)
        packed = [self._pack(*d, value) for d, value in zip(declared, arguments, strict=True)]
        sizes = (ctypes.c_longlong * len(packed)).in_dll(library, f"sizes_{name}")
        assert [value.nbytes for value in packed] == list(sizes), name
        pointers = (ctypes.c_void_p * len(packed))(*(value.ctypes.data for value in packed))
        launch = getattr(library, f"launch_{name}")
        met = launch(pointers, grid[0], block[0], self.reversed_threads, self.left_out)
        assert met, f"The threads of a block of {name} did not all reach the same barrier."
        self.counts["launches"] += 1
        for owner in self._live.values():
            assert np.isnan(owner[:GUARD]).all() and np.isnan(owner[-GUARD:]).all(), name
