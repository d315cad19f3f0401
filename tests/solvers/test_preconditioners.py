"""What spares the steps of a solid's inversion, against brute force and against solves without it."""

from dataclasses import replace

import numpy as np
import pytest
from crystals import lopsided
from support import FEATURES

import sable_hpc as sb
from sable_hpc.basis.augmentation import Augmentation
from sable_hpc.benchmark.espresso import DATA_SETS, silicon_cube
from sable_hpc.dual.problem import DualProblem
from sable_hpc.forward.kohn_sham import IndependentElectrons
from sable_hpc.inversion import epsilon_rules
from sable_hpc.response import soft_cores
from sable_hpc.response.conjugate_gradients import conjugate_gradients
from sable_hpc.response.local_gas import uniform_response
from sable_hpc.response.sampled import SampledResponse
from sable_hpc.response.stiff_charges import StiffCharges
from sable_hpc.solvers.starts import atomic_density

ULTRASOFT_SILICON = DATA_SETS / "Si.pbe-nl-rrkjus_psl.1.0.0.UPF"


def first_iterate(basis, epsilon):
    problem = DualProblem(basis, atomic_density(basis), epsilon)
    return problem.tikhonov, IndependentElectrons(basis, local=True).ground_state(
        problem.guess(), 0.0, None, 1e-4
    )


def test_the_augmentation_of_many_atoms_is_the_sum_of_each_ones():
    rng = np.random.default_rng(0)
    positions = rng.uniform(size=(5, 3)) / 10 + np.arange(5)[:, None] / 5
    occupancies = rng.standard_normal((1, 5, 5, 5))

    def augmentation(positions):
        atoms = [("X", each) for each in positions]
        lattice = [[9.0, 0, 1], [0.5, 8, 0], [0, 0, 11]]
        system = sb.System(lattice=lattice, atoms=atoms, pseudopotentials={"X": FEATURES / "ultrasoft.upf"})
        return Augmentation.of(sb.PlaneWaveBasis(system, e_cut=1, density_cut=8, backend="numpy"))

    together = augmentation(positions)
    alone = [augmentation([each]) for each in positions]
    density = together.density([occupancies])
    parts = [each.density([occupancies[:, [atom]]]) for atom, each in enumerate(alone)]
    assert density == pytest.approx(sum(parts), abs=1e-12 * np.abs(density).max())
    potential = rng.standard_normal(density.shape)
    (integrals,) = together.integrals(potential)
    assert (integrals * occupancies).sum() == pytest.approx(together.basis.pair(potential[0], density[0]))


@pytest.mark.slow
@pytest.mark.skipif(not ULTRASOFT_SILICON.exists(), reason="needs Debian's quantum-espresso-data")
def test_the_stiff_and_the_soft_directions_of_ultrasoft_atoms_each_spare_many_steps(monkeypatch):
    cube = silicon_cube(1, 1, e_cut=12)
    system = sb.System(lattice=cube.lattice, atoms=cube.atoms, pseudopotentials={"Si": ULTRASOFT_SILICON})
    basis = sb.PlaneWaveBasis(system, e_cut=12, density_cut=80, backend="numpy")
    stiffness, iterate = first_iterate(basis, 1e-7)
    right = np.random.default_rng(0).standard_normal(len(stiffness)) * basis.varying
    right *= np.sqrt(uniform_response(iterate.state) + stiffness)
    response = SampledResponse(iterate.state)

    def solved(inverse, reduction, limit):
        def product(potential):
            return response.apply(potential) + stiffness * potential

        return conjugate_gradients(basis, product, inverse, right, None, reduction, limit)

    whole = response._rough_inverse(stiffness)
    exact = solved(whole, 1e-4, 200)
    assert exact.converged
    inverses = [whole]
    for part in (soft_cores, "_SOFT", 0.0), (StiffCharges, "around", lambda _, inverse: inverse):
        with monkeypatch.context() as without:
            without.setattr(*part)
            inverses.append(response._rough_inverse(stiffness))
    errors = [np.linalg.norm(solved(each, 0.0, 20).solution - exact.solution) for each in inverses]
    assert errors[0] < 0.05 * np.linalg.norm(exact.solution)
    assert errors[0] < errors[1] / 3 and errors[0] < errors[2] / 2, errors


@pytest.mark.slow
def test_a_path_of_rough_steps_measures_what_an_exact_one_does(monkeypatch):
    state = sb.kohn_sham(lopsided((2, 1, 1), e_cut=5, backend="numpy"), functional="pbe", stability=False)
    quick = sb.invert(state)
    monkeypatch.setattr(epsilon_rules, "_OF_SOLIDS", replace(epsilon_rules._OF_SOLIDS, tolerance=0.01))
    exact = sb.invert(state)
    assert quick.epsilon == exact.epsilon and quick.iterations < exact.iterations
    assert quick.scan.change == pytest.approx(exact.scan.change, rel=0.2)
    assert quick.scan.u_norm == pytest.approx(exact.scan.u_norm, rel=0.03)
