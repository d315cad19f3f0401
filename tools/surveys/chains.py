"""Seeded surveys of random chains: whether Hartree-Fock finds the lowest state, and whether errors hold."""

from dataclasses import replace
from typing import Any

import numpy as np

from sable_hpc.analysis.perturbation import random_noise
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spread import weighted_spread
from sable_hpc.inversion.invert import invert
from sable_hpc.model.potentials import Gaussian
from sable_hpc.model.system import System
from sable_hpc.solvers.progress import Progress
from sable_hpc.solvers.scf.driver import SelfConsistency
from sable_hpc.solvers.scf.mean_field import MeanField
from sable_hpc.solvers.scf.minimise import hartree_fock, minimise
from sable_hpc.solvers.scf.time_reversal import TimeReversal
from sable_hpc.terms.term import Weights

# By fault, the part of the stated error that concerns it.
FAULTS = {
    "white noise": "noise",
    "white noise, size stated": "noise",
    "smooth error": "noise",
    "smooth error, size stated": "noise",
    "another mesh": "mesh",
    "another cut-off": "basis",
}


def _interacting_chain(draw: np.random.Generator) -> PlaneWaveBasis:
    """Half of them have equal wells at equal distances, which is where saddle points lie."""
    length, count, even = draw.uniform(3, 11), int(draw.integers(1, 4)), draw.random() < 0.5
    depths, widths = draw.uniform(0.3, 4, count), draw.uniform(0.5, 1, count)
    centres = (np.arange(count) + 0.5) * length / count if even else draw.uniform(0, length, count)
    wells = [
        Gaussian(center=centre, depth=depths[0 if even else i], width=widths[0 if even else i])
        for i, centre in enumerate(centres)
    ]
    interaction = {"gamma": draw.choice([0.3, 0.5, 1.0]), "strength": draw.choice([1.0, 2.0, 4.0])}
    system = System(lattice=length, electrons=2 * int(draw.integers(1, 4)), potential=wells, **interaction)
    return PlaneWaveBasis(system, n_bvk=int(draw.choice([1, 3, 3])), g_cut=9, backend="numpy")


def _from_random_orbitals(basis: PlaneWaveBasis, draw: np.random.Generator) -> float:
    field = MeanField(basis, Weights())
    state, solver = field.initial(), SelfConsistency(field, "diis")
    orbitals = draw.standard_normal((*state.orbitals.rows.shape, 2)) @ [1, 1j] / (1 + basis.shell_energies)
    orbitals = np.linalg.qr(orbitals.swapaxes(1, 2))[0].swapaxes(1, 2)
    start = replace(state, orbitals=TimeReversal(basis).enforce(state.orbitals.like(orbitals)))
    solver.run(start, 1e-5, Progress("descent", 300, None), downhill=True)
    return solver.fock.energy


def excess_energy(seed: int) -> tuple[bool, float]:
    """Whether Hartree-Fock converged, and how far it lies above the lowest of ten random descents."""
    draw = np.random.default_rng(seed)
    basis = _interacting_chain(draw)
    state = hartree_fock(basis)
    return state.converged, state.energy.total - min(_from_random_orbitals(basis, draw) for _ in range(10))


def stated_over_true_error(fault: str, seed: int) -> tuple[float, float]:
    """For the density of a known potential, spoilt by one of `FAULTS` and inverted with the automatic ε.

    The first ratio is of the whole stated error. The second leaves out the parts for other faults.
    """
    draw = np.random.default_rng(seed)
    length = draw.uniform(3.5, 6)
    wells = [
        Gaussian(center=draw.uniform(0, length), depth=draw.uniform(1, 4), width=draw.uniform(0.35, 0.8))
        for _ in range(2)
    ]
    system = System(lattice=length, electrons=2 * int(draw.integers(1, 3)), potential=wells)
    meshes, cuts = (
        [draw.choice([5, 9])] * 2,
        [draw.choice([12, 16])] * 2,
    )  # the density's, and the inversion's
    if fault == "another mesh":
        meshes[0] = draw.choice([2, 3, 4, 15])
    elif fault == "another cut-off":
        cuts[int(draw.random() < 0.3)] = draw.integers(4, 8)
    source, basis = (
        PlaneWaveBasis(system, n_bvk=n, g_cut=cut, backend="numpy")
        for n, cut in zip(meshes, cuts, strict=True)
    )
    density = minimise(source, lambda_h=0, lambda_x=0, tolerance=1e-12).density
    level, change = 10 ** draw.uniform(-8, -3), random_noise(density, 1.0, seed=seed)
    change = change.truncated(3) if fault.startswith("smooth") else change
    density += change * (level / change.norm() * (FAULTS[fault] == "noise"))
    values = density.sample(72)[1]  # so that the inversion cannot know where they came from
    result = invert(basis, values, alpha=0, xi=0, noise_level=level if fault.endswith("stated") else None)
    if (errors := result.errors) is None:
        return 0.0, 0.0
    true = weighted_spread(result.v_s - basis.v_ext, result.density)
    others: dict[str, Any] = {name: None for name in ("mesh", "basis") if name != FAULTS[fault]}
    return errors.total / true, replace(errors, **others).total / true
