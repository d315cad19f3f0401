"""Whether the band holds for solids whose densities are spoilt as real ones are."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import needs_extra
from sable_hpc.inversion.invert import invert
from sable_hpc.io.codes.pseudopotentials import System
from sable_hpc.model.samples import Samples
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.results import GroundState
from sable_hpc.solvers.scf.minimise import hartree_fock, kohn_sham

# The two elements, the side of the cube in bohr, the second atom's position, and e_cut.
SOLIDS = {
    "Si": ("Si", "Si", 10.26, (0.25, 0.25, 0.25), 15),
    "AlP": ("Al", "P", 10.32, (0.25, 0.25, 0.25), 15),
    "SiC": ("Si", "C", 8.24, (0.25, 0.25, 0.25), 35),
    "BP": ("B", "P", 8.58, (0.25, 0.25, 0.25), 25),
}
FAULTS = (
    "a non-local potential",
    "a higher cut-off",
    "a lower cut-off",
    "another mesh",
    "a Gaussian basis",
    "a Gaussian basis on another mesh",
    "noise, with error bars",
    "noise, without them",
)
_MESH = 2
_NOISE = 2e-3  # of the root of the density at each point, times that of the mean density


@dataclass(frozen=True)
class Trial:
    """Of the long waves of v_xc, where the density is above 1e-3."""

    covered: float  # the share of the points that lie in the band
    error: float  # the density-weighted rms, in hartree
    stated: float


@cache
def _system(name: str) -> System:
    first, second, side, position, _ = SOLIDS[name]
    atoms = [(first, (0, 0, 0)), (second, position)]
    return System(lattice=side / 2 * (1 - np.eye(3)), atoms=atoms, pseudopotentials="gth-lda")


def _basis(name: str, cut_factor: float = 1.0, mesh: int = _MESH) -> PlaneWaveBasis:
    return PlaneWaveBasis(_system(name), n_bvk=mesh, e_cut=cut_factor * SOLIDS[name][-1], backend="numpy")


@cache
def _pbe(name: str, cut_factor: float) -> GroundState:
    return kohn_sham(_basis(name, cut_factor), functional="pbe", stability=False)


@cache
def _gaussian_density(name: str) -> np.ndarray:
    with needs_extra("a density in a Gaussian basis", "PySCF", "pyscf"):
        from pyscf.pbc import dft, gto
    system = _system(name)
    atoms = [(atom.element, atom.position @ system.lattice) for atom in system.atoms]
    options = {"basis": "gth-dzvp", "pseudo": "gth-pade", "ke_cutoff": 3.3 * SOLIDS[name][-1]}
    cell = gto.M(a=system.lattice, atom=atoms, unit="bohr", verbose=0, **options)
    solved = dft.KRKS(cell, cell.make_kpts([_MESH] * 3), xc="pbe").run()
    return solved.get_rho().reshape(cell.mesh)


def _spoilt(name: str, fault: str) -> tuple[Any, Field]:
    """The density, as plain values so that the inversion cannot know its source; and the true v_xc."""
    if fault == "a non-local potential":
        state = hartree_fock(_basis(name), stability=False, tolerance=1e-7)
        finer = hartree_fock(_basis(name, 3.0), stability=False, tolerance=1e-6, start=state)
        return state.density.sample()[1], invert(finer.basis, finer).v_xc
    state = _pbe(name, {"a higher cut-off": 1.6, "a lower cut-off": 0.7}.get(fault, 1.0))
    true, values = state.v_local - state.v_ext - state.v_h, state.density.sample()[1]
    if fault.startswith("a Gaussian basis"):
        return _gaussian_density(name), true
    if not fault.startswith("noise"):
        return values, true
    bars = _NOISE * np.sqrt(values * values.mean())
    noisy = values + bars * np.random.default_rng(0).standard_normal(values.shape)
    errors = bars if fault.endswith("bars") else None
    return Samples(noisy, state.basis.system.cell, np.zeros(3), errors=errors), true


def judged(result: Inversion, true: Field) -> Trial:
    """An inversion without spin, against the true v_xc."""
    space = result.basis.fields
    if result.errors is None or result.v_xc_band is None:
        return Trial(0.0, np.inf, 0.0)
    long_waves = (result.v_xc - space.adopt(true)).coefficients * (space.g_squared <= 2 * result.basis.e_cut)
    error, weights = space.field(long_waves).sample()[1], np.maximum(result.reference.sample()[1], 0)
    error -= np.average(error, weights=weights)
    inside = np.abs(error) <= result.v_xc_band.sample()[1]
    rms = float(np.sqrt(np.average(error**2, weights=weights)))
    return Trial(float(inside[weights > 1e-3].mean()), rms, result.errors.total)


def trial(name: str, fault: str) -> Trial:
    density, true = _spoilt(name, fault)
    basis = _basis(name, mesh=2 * _MESH if fault.endswith("another mesh") else _MESH)
    return judged(invert(basis, density, normalise=True), true)
