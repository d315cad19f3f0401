"""Functionals by name: the built-in ones, and through PySCF those of libxc."""

import ctypes
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sable_hpc.errors import InputError, needs_extra
from sable_hpc.model.functionals import LDA, LDA_X, PBE, PBE0, Derivatives, Functional
from sable_hpc.model.interaction import Mixture
from sable_hpc.runtime.backend import Array

_BUILT_IN = {each.name: each for each in (LDA, LDA_X, PBE, PBE0)}
_log = logging.getLogger("sable_hpc")
# From libxc's xc.h.
_KINETIC = 3
_HAS_ENERGY = 1 << 0
_THREE_DIMENSIONS = 1 << 7
_YUKAWA = 1 << 9 | 1 << 12
_KNOWN_FLAGS = (1 << 20) - 1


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


def _kind_and_flags(libxc: Any, number: int) -> tuple[int, int]:
    with _native(libxc, number) as handle:
        info = ctypes.c_void_p(libxc._itrf.xc_func_get_info(handle))
        return libxc._itrf.xc_func_info_get_kind(info), libxc._itrf.xc_func_info_get_flags(info)


def _flags_of_parts(libxc: Any, name: str) -> list[int]:
    """Of each of libxc's functionals that the name sums. What cannot serve as xc here is refused."""
    found = [_kind_and_flags(libxc, number) for number, _ in libxc.parse_xc(name)[1]]
    for kind, flags in found:
        if kind == _KINETIC:
            raise InputError(
                f"{name!r} is a functional of the kinetic energy, not of exchange or correlation"
            )
        if not flags & _THREE_DIMENSIONS:
            raise InputError(f"the functional {name!r} is for one or two dimensions, not for three")
        if unknown := flags & ~_KNOWN_FLAGS:
            _log.warning(
                f"libxc gives the functional {name!r} the flags {unknown:#x}, which are unknown here"
            )
    if dispersion := re.search(r"-(d[234]\w*|3c)$", name):
        _log.warning(f"the dispersion correction {dispersion[1]} of {name!r} is left out of its energy")
    return [flags for _, flags in found]


def _libxc_potential(
    libxc: Any, name: str, rho: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives alone. PySCF asks for the energy too, and libxc ends the process if it has none."""
    given = [np.ascontiguousarray(each.T) for each in (rho, sigma)]
    totals = [np.zeros_like(each) for each in given]
    for number, factor in libxc.parse_xc(name)[1]:
        parts = [np.zeros_like(each) for each in given]
        count = 1 if libxc.is_lda(int(number)) else 2
        pointers = [each.ctypes.data_as(ctypes.c_void_p) for each in (*given[:count], *parts[:count])]
        with _native(libxc, number) as handle:
            function = libxc._itrf.xc_lda_vxc if count == 1 else libxc._itrf.xc_gga_vxc
            function(handle, ctypes.c_size_t(rho.shape[1]), *pointers)
        totals = [total + factor * part for total, part in zip(totals, parts, strict=True)]
    return totals[0].T, totals[1].T


def _from_libxc(name: str) -> Functional:
    with needs_extra(f"the functional {name!r}", "libxc, through PySCF", "pyscf"):
        from pyscf.dft import libxc
    try:
        kind = libxc.xc_type(name)
        semilocal = kind in ("LDA", "GGA") and not libxc.is_nlc(name)
    except (KeyError, ValueError, IndexError, AssertionError, NotImplementedError):
        raise InputError(f"libxc has no functional {name!r}: try lda, pbe, pbesol or blyp") from None
    if not semilocal:
        raise InputError(f"the functional {name!r} is not an LDA or a GGA, or a hybrid of one")

    omega, long_range, more = map(float, libxc.rsh_coeff(name))
    short_range = long_range + more if omega else float(libxc.hybrid_coeff(name))
    flags = _flags_of_parts(libxc, name)
    mixture = None
    if short_range or long_range:
        is_yukawa = any(each & _YUKAWA for each in flags)
        mixture = Mixture(short_range, long_range if omega else short_range, abs(omega), is_yukawa)
    has_energy = all(each & _HAS_ENERGY for each in flags)

    def evaluate(xp: Any, rho: Array, sigma: Array) -> Derivatives:
        spins, products = (each if xp is np else xp.asnumpy(each) for each in (rho, sigma))
        if not has_energy:
            by_rho, by_sigma = _libxc_potential(libxc, name, spins, products)
            return xp.asarray(np.nan * spins[0]), xp.asarray(by_rho), xp.asarray(by_sigma)
        # PySCF takes gradients, so give it two with these products.
        given, first = np.zeros((2, 4, spins.shape[1])), np.sqrt(products[0])
        given[:, 0], given[0, 1], given[1, 1] = spins, first, products[1] / np.maximum(first, 1e-150)
        given[1, 2] = np.sqrt(np.maximum(products[2] - given[1, 1] ** 2, 0))
        energy, slopes = libxc.eval_xc(name, given if kind == "GGA" else spins, spin=1)[:2]
        by_sigma = slopes[1].T if kind == "GGA" else 0 * products
        return xp.asarray(energy * spins.sum(axis=0)), xp.asarray(slopes[0].T), xp.asarray(by_sigma)

    return Functional(name, kind == "GGA", evaluate, has_energy, mixture)


def functional_named(name: str) -> Functional:
    """ "lda" is Slater's exchange with Perdew and Wang's correlation. Other names are PySCF's for libxc."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"functional must be a name such as lda or pbe, not {name!r}")
    name = name.strip().lower()
    return _BUILT_IN.get(name) or _from_libxc(name)


def local_functional_named(name: str) -> Functional:
    """One whose whole potential is local."""
    if (functional := functional_named(name)).exact_exchange is not None:
        raise InputError(
            f"the functional {name!r} is a hybrid, not an LDA or a GGA, so it has no local potential"
        )
    return functional
