"""Functionals by name: the built-in ones, and through PySCF those of libxc."""

import logging
import re
from importlib.util import find_spec
from typing import Any

import numpy as np

from sable_hpc.errors import InputError, needs_extra
from sable_hpc.model import libxc_native
from sable_hpc.model.functionals import EMPTY, LDA, LDA_X, PBE, PBE0, Functional
from sable_hpc.model.interaction import Mixture
from sable_hpc.runtime.backend import Array

_BUILT_IN = {each.name: each for each in (LDA, LDA_X, PBE, PBE0)}
_ALIASES = dict.fromkeys(("tb09", "mbj"), "mgga_x_tb09,lda_c_pw")
_LEAST_FOR_TAU = 1e-7  # a density under which τ / ρ^(5/3) is noise
# Under this density a gradient is mostly noise, which Becke's exchange magnifies. pw.x drops it there too.
_LEAST_FOR_GRADIENT = 1e-6
_ABOVE_BOUND = 1 + 1e-9
_log = logging.getLogger("sable_hpc")
# From libxc's xc.h.
_KINETIC = 3
_HAS_ENERGY = 1 << 0
_THREE_DIMENSIONS = 1 << 7
_YUKAWA = 1 << 9 | 1 << 12
_KNOWN_FLAGS = (1 << 20) - 1


def _flags_of_parts(libxc: Any, name: str) -> list[int]:
    """Of each of libxc's functionals that the name sums. What cannot serve as xc here is refused."""
    found = [libxc_native.kind_and_flags(libxc, number) for number, _ in libxc.parse_xc(name)[1]]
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


def _from_libxc(given: str) -> Functional:
    name = _ALIASES.get(given, given)
    with needs_extra(f"the functional {given!r}", "libxc, through PySCF", "pyscf"):
        from pyscf.dft import libxc
    try:
        kind = libxc.xc_type(name)
        semilocal = kind in ("LDA", "GGA", "MGGA") and not libxc.is_nlc(name)
    except (KeyError, ValueError, IndexError, AssertionError, NotImplementedError):
        raise InputError(f"libxc has no functional {name!r}: try lda, pbe, pbesol or blyp") from None
    if not semilocal:
        raise InputError(f"the functional {name!r} is not an LDA, a GGA or a meta-GGA, or a hybrid of one")

    omega, long_range, more = map(float, libxc.rsh_coeff(name))
    short_range = long_range + more if omega else float(libxc.hybrid_coeff(name))
    flags = _flags_of_parts(libxc, name)
    mixture = None
    if short_range or long_range:
        is_yukawa = any(each & _YUKAWA for each in flags)
        mixture = Mixture(short_range, long_range if omega else short_range, abs(omega), is_yukawa)
    has_energy = all(each & _HAS_ENERGY for each in flags)

    def evaluate(xp: Any, *values: Array) -> Any:
        on_host = [each if xp is np else xp.asnumpy(each) for each in values]
        return [xp.asarray(each) for each in libxc_native.derivatives(libxc, name, on_host, has_energy)]

    def of_gradient(xp: Any, rho: Array, sigma: Array) -> Any:
        is_present = rho.sum(axis=0) > _LEAST_FOR_GRADIENT
        energy, by_rho, by_sigma = evaluate(xp, rho, sigma * is_present)
        return energy, by_rho, by_sigma * is_present

    def of_tau(xp: Any, rho: Array, sigma: Array, laplacian: Array, tau: Array) -> list[Array]:
        is_present = rho.sum(axis=0) > _LEAST_FOR_TAU
        rho = xp.maximum(rho, EMPTY)
        # libxc holds τ to von Weizsäcker's bound, but leaves that out of its derivatives.
        bound = _ABOVE_BOUND * sigma[::2] / (8 * rho) + EMPTY
        is_held = tau < bound
        energy, by_rho, by_sigma, by_laplacian, by_tau = evaluate(
            xp, rho, sigma, laplacian, xp.maximum(tau, bound)
        )
        by_bound = by_tau * is_held
        by_sigma[::2] += by_bound * _ABOVE_BOUND / (8 * rho)
        found = energy, by_rho - by_bound * (bound - EMPTY) / rho, by_sigma, by_laplacian, by_tau - by_bound
        return [each * is_present for each in found]

    return Functional(
        given, kind != "LDA", of_gradient, has_energy, mixture, of_tau if kind == "MGGA" else None
    )


def orbital_dependence(number: int) -> str | None:
    """By its family: "a hybrid functional", "a meta-GGA" or ""; None if libxc is absent or lacks it."""
    if find_spec("pyscf") is None:
        return None
    from pyscf.dft import libxc

    if number not in libxc.XC_CODES.values():
        return None
    return "a hybrid functional" if libxc.is_hybrid_xc(number) else "a meta-GGA" * libxc.is_meta_gga(number)


def functional_named(name: str) -> Functional:
    """ "lda" is Slater's exchange with Perdew and Wang's correlation. Other names are PySCF's for libxc."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"functional must be a name such as lda or pbe, not {name!r}")
    name = name.strip().lower()
    return _BUILT_IN.get(name) or _from_libxc(name)


def local_functional_named(name: str) -> Functional:
    """One whose whole potential is local."""
    if not (functional := functional_named(name)).is_local:
        kind = "hybrid" if functional.of_tau is None else "meta-GGA"
        raise InputError(
            f"the functional {name!r} is a {kind}, not an LDA or a GGA, so it has no local potential"
        )
    return functional
