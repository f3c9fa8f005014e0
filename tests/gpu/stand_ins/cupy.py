"""The part of CuPy that the package uses, on NumPy and the emulator, and as strict as CuPy."""

import weakref
from contextlib import nullcontext
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from tests.gpu import emulator

float64, int32 = np.float64, np.int32


@dataclass
class PretendDevice:
    """What tests set and read."""

    count: int = 1
    current: int = 0
    free_bytes: int = 2**33
    largest_allocation: int = 2**40
    order: int = emulator.FORWARD
    mode: str = "plain"
    n_processors: int = 2
    capacity: int = 2**40  # unlike `free_bytes`, this is used up
    used_bytes: int = 0
    peak_bytes: int = 0
    n_waits: int = 0
    launches: list = field(default_factory=list)  # each kernel's name, and its counts or None
    has_queued_work: bool = False
    uploads: list = field(default_factory=list)
    downloads: list = field(default_factory=list)
    fits: list = field(default_factory=list)


_device = PretendDevice()


def _unwrap(index):
    return index._values if isinstance(index, ndarray) else index


def _on_device(array):
    if not isinstance(array, ndarray):
        raise TypeError(f"Unsupported type {type(array)}")
    return array._values


def _count_bytes(device, n_bytes):
    device.used_bytes += n_bytes
    device.peak_bytes = max(device.peak_bytes, device.used_bytes)


def _aligned(values):
    """As cudaMalloc aligns. Otherwise arrays have no slack, so that AddressSanitizer sees ends."""
    block = np.empty(values.nbytes + 256, np.uint8)
    aligned = block[-block.ctypes.data % 256 :][: values.nbytes].view(values.dtype)
    aligned[:] = values.ravel()
    return aligned.reshape(values.shape)


def _allocate(values):
    if values.nbytes > min(_device.largest_allocation, _device.capacity - _device.used_bytes):
        raise MemoryError("std::bad_alloc: out_of_memory")
    _count_bytes(_device, values.nbytes)
    weakref.finalize(values, _count_bytes, _device, -values.nbytes)
    if _device.mode == "counts":
        values = _aligned(values)
    _device.has_queued_work = True
    return ndarray(values)


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values):
        self._values = np.asarray(values)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __reduce__(self):
        raise TypeError("A device array would tie the pickle to a machine with a GPU.")

    __cuda_array_interface__ = property(lambda self: self._values.__array_interface__)
    data = property(lambda self: SimpleNamespace(ptr=self._values.ctypes.data))
    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    flags = property(lambda self: self._values.flags)
    nbytes = property(lambda self: self._values.nbytes)
    T = property(lambda self: ndarray(self._values.T))

    def __len__(self):
        return len(self._values)

    def __bool__(self):
        return bool(self._values)

    def __int__(self):
        return int(self._values)

    def __lt__(self, other):
        return _allocate(self._values < _unwrap(other))

    def __gt__(self, other):
        return _allocate(self._values > _unwrap(other))

    def sum(self):
        return ndarray(self._values.sum())

    def __getitem__(self, index):
        return ndarray(self._values[_unwrap(index)])

    def __setitem__(self, index, value):
        self._values[index] = value if np.isscalar(value) else _on_device(value)

    def __matmul__(self, other):
        return _allocate(self._values @ _on_device(other))

    def get(self):
        _synchronize()
        _device.downloads.append(self.shape)
        return np.array(self._values, order="C")

    def astype(self, dtype, copy=True):
        return _allocate(self._values.astype(dtype, copy=copy))

    def copy(self):
        return _allocate(self._values.copy())

    def reshape(self, *shape):
        return ndarray(self._values.reshape(*shape))

    def transpose(self, *axes):
        return ndarray(self._values.transpose(*axes))

    def any(self, axis=None):
        return ndarray(self._values.any(axis))


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        values = np.asarray(a._values, dtype, order)
        return a if values is a._values else _allocate(values)
    _device.uploads.append(np.shape(a))
    return _allocate(np.array(a, dtype, order=order or "K"))


def array(obj, order="K"):
    return _allocate(np.array(_on_device(obj), order=order))


def empty(shape, dtype):
    # What is never written reads as NaN, or as the largest number.
    dtype = np.dtype(dtype)
    return _allocate(np.full(shape, np.nan if dtype.kind == "f" else np.iinfo(dtype).max, dtype))


def zeros(shape, dtype):
    return _allocate(np.zeros(shape, dtype))


def isnan(x):
    return ndarray(np.isnan(_on_device(x)))


def isinf(x):
    return ndarray(np.isinf(_on_device(x)))


def unique(ar):
    return ndarray(np.unique(_on_device(ar)))


def get_default_memory_pool():
    return SimpleNamespace(free_all_blocks=lambda: None, free_bytes=lambda: 0)


def _by_value(argument):
    if isinstance(argument, np.generic | np.ndarray) and argument.size == 1:
        return argument
    return np.uint64(_on_device(argument).ctypes.data)


class RawKernel:
    def __init__(self, code, name, options=()):
        assert isinstance(options, tuple)
        self._code, self._name = code, name

    def __call__(self, grid, block, args):
        assert all(isinstance(part, tuple) for part in (grid, block, args))
        counts = emulator.launch(
            self._code, self._name, max(1, *grid), *block, map(_by_value, args),
            order=_device.order, mode=_device.mode,
        )  # fmt: skip
        _device.launches.append((self._name, counts))
        _device.has_queued_work = True


def _count_devices():
    if _device.count == 0:
        raise RuntimeError("cudaErrorInsufficientDriver: CUDA driver version is insufficient")
    return _device.count


def _synchronize():
    _device.n_waits += _device.has_queued_work
    _device.has_queued_work = False


cuda = SimpleNamespace(
    Device=lambda: SimpleNamespace(attributes={"MultiProcessorCount": _device.n_processors}),
    Stream=SimpleNamespace(null=nullcontext()),
    get_current_stream=lambda: SimpleNamespace(synchronize=_synchronize),
    runtime=SimpleNamespace(
        getDeviceCount=_count_devices,
        getDevice=lambda: _device.current,
        memGetInfo=lambda: (min(_device.free_bytes, _device.capacity - _device.used_bytes), 2**34),
        driverGetVersion=lambda: 12090,
        getDeviceProperties=lambda _: {"name": b"Emulator", "major": 8, "minor": 0},
    ),
)
