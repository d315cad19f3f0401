"""A strict stand-in for CuPy, which counts every transfer, and differs from NumPy where CuPy is known to.

- Arrays mix neither with the host's, nor with lists of numbers, nor with those of another device.
- A complex power is exp(y log z), even for a whole y.
- `empty` holds rubbish, and a failure of linear algebra is silent.
- A fused function is one launch, and its results have the shape of all its operands.
- Indices that are out of range wrap around.
- Some of NumPy's functions and keywords are missing.
"""

import builtins
import operator
import os
import sys
from collections import Counter
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import numpy as np
import scipy.fft
import scipy.linalg

transfers = Counter()  # arrays "to_host" and "to_device", and "scalars"
calls = set()  # (name, positional arguments, keywords), for the check against the real CuPy
launches = Counter()  # of every operation, by its name
kernels = Counter()  # the same, less those that only make a view
observers = []  # each is told the name, the host's arrays and the result of every kernel
_fusing = []  # the name of the fused kernel that is running, if any
__version__ = "0"
current = [0]  # a stack of devices, whose last is in use
_MISSING = {"vecdot", "errstate", "matvec", "vecmat", "insert", "block", "unstack"}
_MISSING_KEYWORDS = {"device", "stable", "upper"}
_MAY_VIEW = {"getitem", "ascontiguousarray", "diagonal"} | {
    f"ndarray.{name}" for name in ("reshape", "ravel", "view", "swapaxes", "transpose", "astype")
}
_TAKE_LISTS = {
    "concatenate",
    "stack",
    "ndarray.reshape",
    "ndarray.transpose",
    "zeros",
    "ones",
    "empty",
    "full",
}


@contextmanager
def _device(number):
    current.append(number)
    try:
        yield
    finally:
        current.pop()


def _unwrap(value):
    if isinstance(value, ndarray):
        if value._device != current[-1]:
            raise ValueError(f"an array of device {value._device} was used while {current[-1]} is current")
        return value._data
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, tuple | list):
        return type(value)(_unwrap(item) for item in value)
    return value


def _wrap(value):
    if isinstance(value, tuple):
        return tuple(_wrap(item) for item in value)
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _launch(name, function, arguments, keywords):
    launches[name] += not _fusing
    result = function(*arguments, **keywords)
    arrays = [each for each in arguments if isinstance(each, np.ndarray)]
    is_view = name in _MAY_VIEW and (result is arrays[0] or np.may_share_memory(result, arrays[0]))
    if not is_view:
        kernels[name] += not _fusing
        for observer in observers:
            observer(name, arrays, result)
    return _wrap(result)


def _on_device(name, function):
    def call(*arguments, **keywords):
        calls.add((name, len(arguments) - name.startswith("ndarray."), tuple(keywords)))
        lacking = _MISSING_KEYWORDS | ({"out"} if name.startswith("fft") else {"where"})
        if lacking & set(keywords):
            raise TypeError(f"CuPy's {name} takes none of {sorted(lacking)}")
        if name not in _TAKE_LISTS and any(isinstance(each, list) for each in arguments):
            raise TypeError(f"CuPy's {name} takes no list for an array")
        return _launch(name, function, _unwrap(arguments), {k: _unwrap(v) for k, v in keywords.items()})

    return call


class ndarray:
    __array_ufunc__ = None

    def __init__(self, data):
        self._data = data
        self._device = current[-1]

    def __array__(self, *arguments, **keywords):
        raise TypeError("a device array was copied to the host without get()")

    def __iter__(self):
        raise TypeError("a Python loop over a device array")

    def __len__(self):
        return len(self._data)

    def tolist(self):
        assert self.size <= 4, "more than a few scalars"
        transfers["scalars"] += 1
        return self._data.tolist()

    def get(self):
        transfers["to_host"] += 1
        return self._data.copy()

    def __getattr__(self, name):
        if name.startswith("_") or name == "item":
            raise AttributeError(name)
        found = getattr(self._data, name)
        if callable(found):
            return partial(_on_device(f"ndarray.{name}", getattr(np.ndarray, name)), self)
        calls.add((f"ndarray.{name}", 0, ()))
        return _wrap(found)

    def __setattr__(self, name, value):
        if name in ("_data", "_device"):
            object.__setattr__(self, name, value)
        else:
            setattr(self._data, name, _unwrap(value))


def _power(base, exponent):
    if not np.iscomplexobj(base):
        return base**exponent
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(base == 0, 0, np.exp(exponent * np.log(base)))


def _getitem(array, index):
    is_gather = isinstance(index, np.ndarray) and index.dtype.kind in "iu" and len(array)
    return array[index % len(array) if is_gather else index]


def _rubbish(function):
    def make(*arguments, **keywords):
        array = function(*arguments, **keywords)
        array.fill(np.nan if array.dtype.kind in "fc" else -1)
        return array

    return make


def _silent(function):
    def call(*arguments, **keywords):
        try:
            return function(*arguments, **keywords)
        except np.linalg.LinAlgError:
            return np.full_like(arguments[-1], np.nan)

    return call


_UNLIKE_NUMPY = {
    "pow": _power,
    "power": _power,
    "fft.fftn": scipy.fft.fftn,  # which is only faster
    "fft.ifftn": scipy.fft.ifftn,
    "getitem": _getitem,
    "empty": _rubbish(np.empty),
    "empty_like": _rubbish(np.empty_like),
    **{f"linalg.{name}": _silent(getattr(np.linalg, name)) for name in ("cholesky", "inv", "solve")},
}


def _operator(name, reflected=False):
    function = _UNLIKE_NUMPY.get(name) or getattr(operator, name)

    def method(*operands):
        return _launch(name, function, _unwrap(operands[::-1] if reflected else operands), {})

    return method


def _scalar(kind):
    def method(self):
        transfers["scalars"] += 1
        return kind(self._data.item())

    return method


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "and_", "or_"):
    _bare = _name.rstrip("_")
    setattr(ndarray, f"__{_bare}__", _operator(_name))
    setattr(ndarray, f"__r{_bare}__", _operator(_name, reflected=True))
    setattr(ndarray, f"__i{_bare}__", _operator(f"i{_bare}"))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "invert", "abs", "getitem", "setitem"):
    setattr(ndarray, f"__{_name}__", _operator(_name))
for _kind in (builtins.float, builtins.int, builtins.bool):
    setattr(ndarray, f"__{_kind.__name__}__", _scalar(_kind))


class BadFusion(BaseException):
    """No handler for errors of the device may take it for one."""


def fuse(kernel_name):
    """One launch. The observers still see each step, as a CPU would take them."""

    def call(function, *operands):
        arrays = [each for each in operands if isinstance(each, ndarray)]
        shape = np.broadcast_shapes(*(each.shape for each in arrays))
        _fusing.append(kernel_name)
        try:
            result = function(*operands)
        except Exception as error:
            raise BadFusion(kernel_name) from error
        finally:
            _fusing.pop()
        results = [] if result is None else result if isinstance(result, tuple) else [result]
        if any(each.ndim >= len(shape) and each.shape != shape for each in results):
            raise BadFusion(f"CuPy would broadcast the result of {kernel_name} to {shape}")
        launches["fused"] += 1
        kernels["fused"] += 1
        return result

    return lambda function: partial(call, function)


def asarray(array):
    transfers["to_device"] += 1
    return ndarray(np.array(array))


def get_default_memory_pool():
    return SimpleNamespace(total_bytes=lambda: 0)


def asnumpy(array):
    return array.get()


class _Module:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, name):
        whole = f"{self._name}.{name}"
        return _on_device(whole, _UNLIKE_NUMPY.get(whole) or getattr(getattr(np, self._name), name))


linalg, fft = _Module("linalg"), _Module("fft")
plan_limits = []
fft.config = SimpleNamespace(get_plan_cache=lambda: SimpleNamespace(set_memsize=plan_limits.append))
_triangular = partial(scipy.linalg.solve_triangular, check_finite=False)
sys.modules["cupyx.scipy.linalg"] = SimpleNamespace(
    solve_triangular=lambda *arrays, lower: _launch("trsm", _triangular, _unwrap(arrays), {"lower": lower})
)
cuda = SimpleNamespace(
    Device=_device,
    runtime=SimpleNamespace(
        getDeviceProperties=lambda device: {"name": b"stand-in"},
        getDeviceCount=lambda: builtins.int(os.environ.get("STANDIN_GPUS", "1")),
        deviceGetPCIBusId=lambda device: f"{os.environ.get('STANDIN_BUS', '0')}:{device}",
        memGetInfo=lambda: (2**33, 2**33),
    ),
)


def __getattr__(name):
    if name.startswith("__") or name in _MISSING:
        raise AttributeError(name)
    return _on_device(name, _UNLIKE_NUMPY.get(name) or getattr(np, name))
