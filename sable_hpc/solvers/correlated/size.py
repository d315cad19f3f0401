"""What a correlated calculation costs, known before any of it is allocated."""

import math
import os
from importlib import import_module

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError, needs_extra
from sable_hpc.operators.zone import ZoneWaves
from sable_hpc.runtime.backend import Backend
from sable_hpc.solvers.scf.options import refuse_spinors
from sable_hpc.terms.exchange import check_exchange

MAX_OPERATIONS = "SABLE_HPC_MAX_OPERATIONS"
_USUAL_OPERATIONS = 5e11  # of one iteration: a quarter of a minute on one core
_MAX_ORBITALS = 3000
DAVIDSON_SPACE = 16
_ADVICE = "Lower n_bvk, electrons or the cut-off"


def _fci(zone: ZoneWaves) -> tuple[str, float, float]:
    """Its size in words, the operations of one iteration, and the numbers that it holds."""
    n, points = zone.size, math.prod(zone.shape)
    determinants = float(min(math.prod(math.comb(n, count) for count in zone.electrons), 10**300))
    vectors, words = (2 * DAVIDSON_SPACE + 12) * determinants, f"{determinants:.3g} determinants"
    if zone.electrons == (1, 1):
        return words, 4.0 * n * points * (n + points), vectors
    pairs = n * (n + 1) / 2
    return words, 2 * determinants * pairs**2, vectors + 4 * pairs**2 + 2 * pairs * points


def _ccsd(zone: ZoneWaves) -> tuple[str, float, float]:
    n, filled, spins = float(zone.size), max(zone.electrons), 1 + 2 * (zone.basis.k.spins - 1)
    amplitudes = (filled * (n - filled)) ** 2
    held = spins * (n**4 + 40 * amplitudes + 4 * filled * n**3) + n**2 * math.prod(zone.shape)
    return f"{amplitudes:.3g} amplitudes", 2 * spins * amplitudes * (n**2 + 8 * filled * n), held


def check_size(basis: PlaneWaveBasis, method: str) -> None:
    """Refuse an "fci" or a "ccsd" that cannot be done here."""
    check_exchange(basis)
    refuse_spinors(basis, method.upper())
    title, orbitals = method.upper(), math.prod(basis.n_bvk) * basis.fewest_waves
    if orbitals > _MAX_ORBITALS:
        raise InputError(
            f"{title} on the whole supercell, of {orbitals:,} orbitals, is far too large. {_ADVICE}"
        )
    zone = ZoneWaves(basis)
    words, operations, numbers = (_fci if method == "fci" else _ccsd)(zone)
    points = math.prod(zone.shape)
    needed = 8 * (numbers + points * (4 * points + 2 * len(basis.fields.m)) + 8 * len(basis.g_squared) ** 2)
    what = f"{title} of {sum(zone.electrons)} electrons in {zone.size} orbitals has {words}"
    available, where = Backend().memory(basis.comm)
    if needed > available:
        raise InputError(
            f"{what}, which is too large: it needs about {needed / 1e9:.3g} GB of memory, and {where} has "
            f"{available / 1e9:.3g} GB for each rank. {_ADVICE}"
        )
    try:
        limit = float(os.environ.get(MAX_OPERATIONS, _USUAL_OPERATIONS))
    except ValueError:
        raise InputError(f"{MAX_OPERATIONS} must be a number, such as 1e13") from None
    if operations > limit:
        raise InputError(
            f"{what}, which is too large: an iteration takes {operations:.1e} operations, and the limit is "
            f"{limit:.1e}. {_ADVICE}, or raise the variable {MAX_OPERATIONS}"
        )
    with needs_extra(title, "PySCF", "pyscf"):
        import_module("pyscf.fci" if method == "fci" else "pyscf.cc")
