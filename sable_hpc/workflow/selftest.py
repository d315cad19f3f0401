"""Known answers that exercise a backend and its ranks. Each check returns its error."""

import math
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.inversion.invert import invert
from sable_hpc.io import files
from sable_hpc.io.codes.pseudopotentials import System
from sable_hpc.io.store.results import Results, save
from sable_hpc.model.potentials import Fourier, Gaussian
from sable_hpc.runtime.backend import Backend
from sable_hpc.runtime.comm import Communicator
from sable_hpc.solvers.results import Result
from sable_hpc.solvers.scf.minimise import hartree_fock, kohn_sham, minimise

# From NumPy on one rank, whose terms the tests hold against pw.x and PySCF.
_MAGNET_ENERGY = -4.17386655
_HARTREE_FOCK_ENERGY = -7.2794392365


def _if_converged(error: float, *results: Result) -> float:
    return float(error) if all(result.converged for result in results) and np.isfinite(error) else math.inf


def _mathieu(backend: Backend, comm: Communicator) -> float:
    from scipy.special import mathieu_a, mathieu_b

    system = System(lattice=np.pi, electrons=2, strength=0, potential=Fourier([{"m": 1, "cos": 1.0}]))
    state = hartree_fock(PlaneWaveBasis(system, n_bvk=8, g_cut=40, backend=backend, comm=comm))
    edges = np.array([state.bands[:, 0].min(), state.bands[:, 0].max(), state.bands[:, 1].min()])
    return _if_converged(np.abs(2 * edges - [mathieu_a(0, 1), mathieu_b(1, 1), mathieu_a(1, 1)]).max(), state)


def _uniform_gas(backend: Backend, comm: Communicator) -> float:
    system = System(lattice=3.0, electrons=6, gamma=0.7)
    state = hartree_fock(PlaneWaveBasis(system, n_bvk=45, g_cut=8, backend=backend, comm=comm))
    momenta = 2 * np.pi / (45 * 3.0) * np.arange(-67, 68)
    exact = -system.interaction((momenta[:, None] - momenta) ** 2).sum() / (45**2 * 3.0)
    return _if_converged(abs(state.energy.exchange - exact), state)


def _two_electrons(backend: Backend, comm: Communicator) -> float:
    system = System(lattice=5.0, electrons=2, potential=Gaussian(center=2.0, depth=1.0, width=0.7))
    basis = PlaneWaveBasis(system, g_cut=32, backend=backend, comm=comm)
    result = invert(basis, hartree_fock(basis).density, epsilon=1e-11)
    return _if_converged(np.ptp((result.v_xc + result.v_h / 2).sample()[1]), result)


def _known_potential(matrix_free: bool) -> Callable[[Backend, Communicator], float]:
    def check(backend: Backend, comm: Communicator) -> float:
        well = Gaussian(center=[1.0, 2.0], depth=3.0, width=0.9)
        system = System(lattice=[[4.0, 0.0], [1.0, 3.8]], electrons=2, potential=well)
        basis = PlaneWaveBasis(system, n_bvk=3, g_cut=7, matrix_free=matrix_free, backend=backend, comm=comm)
        result = invert(basis, minimise(basis, lambda_h=0, lambda_x=0).density, epsilon=1e-11, alpha=0, xi=0)
        return _if_converged(np.ptp((result.v_s - basis.v_ext).sample()[1]), result)

    return check


def _silicon(backend: Backend, comm: Communicator, atoms: int, **keys: Any) -> PlaneWaveBasis:
    """In a cell with no rotation but the inversion, at a cut-off that is only good for a test."""
    positions = [("Si", (0.1, 0.0, 0.2)), ("Si", (0.37, 0.24, 0.42))][:atoms]
    lattice = np.array([[0.2, 5.0, 5.2], [5.2, 0.1, 5.0], [5.1, 5.3, -0.1]]) * (atoms / 2) ** (1 / 3)
    system = System(lattice=lattice, atoms=positions, pseudopotentials="gth-lda", **keys)
    return PlaneWaveBasis(system, n_bvk=(3, 1, 1), e_cut=2.5, backend=backend, comm=comm)


def _magnet(backend: Backend, comm: Communicator) -> float:
    """Turning all spins over must exchange the two potentials, and change nothing else."""
    options: dict[str, Any] = {"functional": "pbe", "temperature": 0.03, "smearing": "marzari-vanderbilt"}
    up, down = (
        kohn_sham(_silicon(backend, comm, 1, electrons=3, unpaired=m), **options) for m in (0.6, -0.6)
    )
    assert up.v_local_spin is not None and down.v_local_spin is not None
    apart = (up.v_local - down.v_local).norm("L2") + (up.v_local_spin + down.v_local_spin).norm("L2")
    return _if_converged(apart + abs(up.energy.total - _MAGNET_ENERGY), up, down)


def _crystal_exchange(backend: Backend, comm: Communicator) -> float:
    state = hartree_fock(_silicon(backend, comm, 2), stability=False)
    return _if_converged(abs(state.energy.total - _HARTREE_FOCK_ENERGY), state)


def _file(backend: Backend, comm: Communicator) -> float:
    """Written in the working folder, which is where the ranks of a real job must meet."""

    def make_folder() -> Path:
        with files.writing(Path.cwd()):
            return Path(tempfile.mkdtemp(prefix="sable-selftest-", dir="."))

    system = System(lattice=3.0, electrons=2, potential=Gaussian(center=1.0, depth=2.0, width=0.5))
    state = hartree_fock(PlaneWaveBasis(system, n_bvk=5, g_cut=8, backend=backend, comm=comm))
    folder = comm.on_root(make_folder)
    try:
        save(folder / "test.h5", hartree_fock=state)
        loaded = comm.together(lambda: Results.verified(folder / "test.h5").hartree_fock)
    finally:
        comm.on_root(lambda: shutil.rmtree(folder, ignore_errors=True))
    return math.inf if loaded is None else float(np.abs(loaded.orbitals - state.orbitals).max())


CHECKS = (
    ("band edges are Mathieu's values", _mathieu, 1e-9),
    ("exchange energy of the uniform gas", _uniform_gas, 1e-11),
    ("two electrons have v_x = -v_H/2", _two_electrons, 1e-6),
    ("a known potential is recovered, dense", _known_potential(False), 1e-3),
    ("a known potential is recovered, matrix-free", _known_potential(True), 1e-3),
    ("a magnet's energy and potentials: spin, smearing, projectors", _magnet, 1e-6),
    ("a crystal's Hartree-Fock energy: Coulomb exchange", _crystal_exchange, 1e-8),
    ("a result file reads back", _file, 1e-14),
)
