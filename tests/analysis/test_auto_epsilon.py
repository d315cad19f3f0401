"""Densities with noise, from DMRG, and from another program."""

import logging
from functools import cache

import numpy as np
import pytest
from support import free, half_range, slow

import sable_hpc as sb
from sable_hpc.basis.spread import weighted_spread
from sable_hpc.inversion.epsilon_rules import EPSILONS

EXPONENTIAL = ["--gamma", 0.41922657, "--strength", 0.89823065]


def invert_dmrg(cli, path, nuclei, output):
    flags = [word for charge, x in nuclei for word in ("--nucleus", charge, x)]
    assert cli("invert", path, "-o", output, *EXPONENTIAL, *flags).status == 0
    (result,) = sb.load(output).inversions
    assert result.basis.g_cut == 256
    return result


@pytest.mark.parametrize("bond", [1.6, 4.0])
@pytest.mark.slow
def test_hydrogen_gives_the_exact_potential(bond, dmrg, cli, tmp_path):
    path = dmrg / f"h2-{bond}.dat"
    result = invert_dmrg(cli, path, [(1, -bond / 2), (1, bond / 2)], tmp_path / "out.h5")
    x, density, exact = np.loadtxt(path, unpack=True)
    assert half_range((result.v_s(x) - exact)[density > 0.01]) < 4e-3
    assert "epsilon_choice.png" in cli("plot", tmp_path / "out.h5", "-o", tmp_path).out


@pytest.mark.parametrize(
    ("name", "nuclei"), [("be", [(4, 0)]), ("h4", [(1, x) for x in (-2.4, -0.88, 0.88, 2.4)])]
)
@pytest.mark.slow
@pytest.mark.long
def test_four_electrons_give_smooth_potentials(name, nuclei, dmrg, cli, tmp_path):
    path = dmrg / f"{name}-dmrg.dat"
    result = invert_dmrg(cli, path, nuclei, tmp_path / "out.h5")
    x, density = np.loadtxt(path, unpack=True)
    slopes = np.diff(result.v_xc(np.linspace(*x[density > 0.01][[0, -1]], 2000)))
    turning_points = (slopes[1:] * slopes[:-1] < 0).sum()
    assert turning_points < 2 * len(nuclei)  # noise would add more than one dip for each nucleus


@cache
def known(seed):
    """A random potential, its density, and a basis whose own potential is only a part of it."""
    random = np.random.default_rng(seed)
    length, electrons = random.uniform(3, 6), 2 * (1 + seed % 3)
    well = sb.Gaussian(center=random.uniform(0, length), depth=random.uniform(2, 4), width=0.6)
    rest = sb.Fourier(
        [{"m": m, "cos": random.normal() / m**2, "sin": random.normal() / m**2} for m in (1, 2, 3)]
    )
    whole, part = (
        sb.PlaneWaveBasis(sb.System(lattice=length, electrons=electrons, potential=terms), n_bvk=3, g_cut=20)
        for terms in ([well, rest], well)
    )
    return part, free(whole).density, whole.v_ext


def compare_with_the_best(seed, level, stated):
    basis, clean, truth = known(seed)
    noisy = clean + sb.random_noise(clean, level, seed=seed)
    chosen = sb.invert(basis, noisy, xi=0, noise_level=level if stated else None)
    ladder = [sb.invert(basis, noisy, xi=0, epsilon=e) for e in EPSILONS if e >= level / 1e4]
    errors = [weighted_spread(run.v_s - truth, clean) for run in (chosen, *ladder) if run.converged]
    assert chosen.converged and errors[0] <= 5 * min(errors)
    noiseless = sb.invert(basis, clean, xi=0, epsilon=chosen.epsilon, tolerance=1e-11)
    slack = level + chosen.density_bound + noiseless.density_bound
    assert (chosen.density - noiseless.density).norm("X") <= slack
    assert (chosen.u - noiseless.u).norm("X*") <= slack / chosen.epsilon
    assert chosen.errors.noise.kind == ("bound" if stated else "estimate")
    if stated:
        bound = chosen.errors.noise.value + chosen.errors.solver.value + noiseless.errors.solver.value
        assert weighted_spread(chosen.v_xc - noiseless.v_xc, chosen.density) <= bound
    estimate = chosen.errors.regularisation.value + chosen.errors.noise.value
    assert errors[0] < 10 * estimate
    return errors[0] / min(errors)


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("decade", [-9, -4, *slow(-10, -8, -7, -6, -5, -3)])
def test_the_automatic_epsilon_is_near_the_best(decade, stated):
    assert compare_with_the_best(-decade + 8 * stated, 10.0**decade, stated) <= 5


def test_a_stated_noise_stops_the_walk_once_the_density_fits():
    basis, clean, _ = known(0)
    result = sb.invert(basis, clean, xi=0, noise_level=1e-4)
    assert "discrepancy" in result.scan.reason and 1e-5 < result.distance <= 5e-5


def test_a_clean_density_goes_on_to_convergence():
    basis, clean, truth = known(0)
    result = sb.invert(basis, clean, xi=0)
    assert result.epsilon <= 1e-9 and weighted_spread(result.v_s - truth, clean) < 1e-6


@pytest.fixture
def eminus():
    """Its import makes the root logger write to this test's output, which later tests would find closed."""
    before = set(logging.root.handlers)
    module = pytest.importorskip("eminus")
    for handler in set(logging.root.handlers) - before:
        logging.root.removeHandler(handler)
    return module


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["smooth", "harmonic"])
@pytest.mark.long
def test_a_cube_file_of_eminus_inverts_to_its_potential(shape, eminus, cli, tmp_path):
    """The smooth potential is found from nothing. The harmonic one has kinks, so it is given as v_ext."""
    from eminus.dft import get_phi

    atoms = eminus.Atoms("He", [[2.7, 2.7, 2.7]], ecut=20, a=5.4, verbose=0)
    atoms.s = 27  # without aliasing
    scf = eminus.SCF(atoms, xc="lda,vwn", pot="harmonic", etol=1e-13, opt={"pccg": 2000}, verbose=0)
    scf.pot_params, atoms, flags = {"freq": 0.8}, scf.atoms, []
    if shape == "smooth":
        x, y, z = 2 * np.pi * atoms.r.T / 5.4
        scf.Vloc = atoms.dV * (0.6 * np.cos(x) + 0.5 * np.sin(y) + 0.4 * np.cos(z) + 0.2 * np.sin(x + z))
    else:
        eminus.io.write_cube(atoms, str(tmp_path / "v.cube"), scf.Vloc / atoms.dV)
        flags = ["--potential", tmp_path / "v.cube"]
    scf.run()
    eminus.io.write_cube(atoms, str(tmp_path / "rho.cube"), scf.n)
    total = np.real(scf.Vloc / atoms.dV + atoms.I(get_phi(atoms, scf.n)) + scf.vxc[0])
    assert cli("invert", tmp_path / "rho.cube", "-o", tmp_path / "out.h5", "--e-cut", 20, *flags).status == 0
    (result,) = sb.load(tmp_path / "out.h5").inversions
    appreciable = scf.n > 0.01 * scf.n.max()
    # A given v_ext is taken at eminus's own points: its kinks lie past any cut-off.
    found = (result.v_s - result.v_ext).sample(27)[1].ravel() + bool(flags) * np.real(scf.Vloc) / atoms.dV
    error = half_range((found - total)[appreciable])
    assert error < 0.01 * half_range(total[appreciable])
