"""dpnp under CuPy's name: a real device library, whose kernels, FFT and LAPACK are its own."""

import sys
from contextlib import nullcontext
from types import SimpleNamespace

import dpnp

dpnp.ndarray.get = lambda self: self.asnumpy()
dpnp.fft.config = SimpleNamespace(get_plan_cache=lambda: SimpleNamespace(set_memsize=int))
sys.modules["cupyx.scipy.linalg"] = SimpleNamespace(
    solve_triangular=lambda a, b, lower: dpnp.linalg.solve(a, b)
)
cuda = SimpleNamespace(
    Device=nullcontext, runtime=SimpleNamespace(getDeviceCount=lambda: 1, memGetInfo=lambda: (2**33, 2**33))
)


def fuse(kernel_name):
    return lambda function: function


def multiply(first, second, out=None):
    """CuPy casts the product to the type of `out`, and dpnp refuses to."""
    if out is None:
        return dpnp.multiply(first, second)
    dpnp.copyto(out, dpnp.multiply(first, second), casting="same_kind")
    return out


def __getattr__(name):
    return getattr(dpnp, name)
