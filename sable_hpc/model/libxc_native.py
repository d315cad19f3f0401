"""libxc's own functions, in the library that PySCF brings, for what PySCF does not pass on.

Lehtola, Steigemann, Oliveira and Marques, SoftwareX 7, 1.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_TRAN_BLAHA = 208  # mgga_x_tb09
_TRAN_BLAHA_LINE = -0.012, 1.023  # c = α + β √⟨|∇ρ| / ρ⟩ (Phys. Rev. Lett. 102, 226401)
_VALUES = {"lda": 1, "gga": 2, "mgga": 4}  # how many of ρ, σ, ∇²ρ and τ each family takes


@contextmanager
def _native(libxc: Any, number: int) -> Iterator[ctypes.c_void_p]:
    """libxc's own object, for two spins."""
    library = libxc._itrf
    library.xc_func_alloc.restype = library.xc_func_get_info.restype = ctypes.c_void_p
    handle = ctypes.c_void_p(library.xc_func_alloc())
    library.xc_func_init(handle, int(number), 2)
    try:
        yield handle
    finally:
        library.xc_func_end(handle)
        library.xc_func_free(handle)


def kind_and_flags(libxc: Any, number: int) -> tuple[int, int]:
    with _native(libxc, number) as handle:
        info = ctypes.c_void_p(libxc._itrf.xc_func_get_info(handle))
        return libxc._itrf.xc_func_info_get_kind(info), libxc._itrf.xc_func_info_get_flags(info)


def _tran_blaha_constant(rho: np.ndarray, sigma: np.ndarray) -> float:
    """From the whole cell's even grid."""
    total = rho.sum(axis=0)
    slope = np.sqrt(np.maximum(sigma[0] + 2 * sigma[1] + sigma[2], 0))
    start, rise = _TRAN_BLAHA_LINE
    return start + rise * float(np.mean(slope / total * (total > 1e-6))) ** 0.5


def derivatives(libxc: Any, name: str, values: list[np.ndarray], has_energy: bool) -> list[np.ndarray]:
    """e, and its derivatives by each of the `values` (spin, point): ρ, σ, and for a meta-GGA ∇²ρ and τ.

    libxc ends the process if it is asked for an energy that it lacks. e is then NaN.
    """
    given = [np.ascontiguousarray(each.T) for each in values]
    points = len(given[0])
    totals = [np.zeros(points), *map(np.zeros_like, given)]
    for number, factor in libxc.parse_xc(name)[1]:
        family = "lda" if libxc.is_lda(int(number)) else "gga" if libxc.is_gga(int(number)) else "mgga"
        count = _VALUES[family]
        parts = [np.zeros_like(each) for each in totals]
        arrays = *given[:count], *parts[not has_energy : count + 1]
        with _native(libxc, number) as handle:
            if number == _TRAN_BLAHA:
                constant = ctypes.c_double(_tran_blaha_constant(*values[:2]))
                libxc._itrf.xc_func_set_ext_params_name(handle, b"c", constant)
            function = getattr(libxc._itrf, f"xc_{family}_{'exc_' * has_energy}vxc")
            function(
                handle, ctypes.c_size_t(points), *(each.ctypes.data_as(ctypes.c_void_p) for each in arrays)
            )
        totals = [total + factor * part for total, part in zip(totals, parts, strict=True)]
    energy = totals[0] * values[0].sum(axis=0) if has_energy else np.full(points, np.nan)
    return [energy, *(each.T for each in totals[1:])]
