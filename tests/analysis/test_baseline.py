"""Baselines, densities of PySCF, and what functional developers take away."""

import many_body_files as files
import numpy as np
import pytest
from crystals import DIAMOND, long_wave_error, lopsided, silicon, solved_silicon
from scipy.optimize import least_squares
from support import ROOT, execute, long

import sable_hpc as sb
from sable_hpc.model.units import ELECTRONVOLT


def covered(result, truth):
    """The share of the electrons at which the band holds the true error."""
    error = result.v_xc - truth
    error = (error - error.pair(result.density) / result.density.integral).sample()[1]
    weights = result.density.sample()[1]
    return (weights * (np.abs(error) <= result.v_xc_band.sample()[1])).sum() / weights.sum()


def test_a_baseline_cancels_the_error_of_a_poor_basis():
    truth = sb.kohn_sham(silicon(2, 6), functional="pbe")
    theirs, lda = (sb.kohn_sham(silicon(2, 4), functional=name).density for name in ("pbe", "lda"))
    plain = sb.invert(truth.basis, theirs)
    cancelled = sb.invert(truth.basis, theirs, baseline=lda, baseline_functional="lda")
    exact = truth.v_local - truth.v_ext - truth.v_h
    errors = [long_wave_error(each.v_xc - exact, each) for each in (plain, cancelled)]
    assert errors[1] < errors[0] / 4 and covered(cancelled, exact) > 0.9
    assert cancelled.errors.total < plain.errors.total / 2


@pytest.mark.slow
def test_a_baseline_with_spin_from_the_command_line(cli, tmp_path):
    """Both files have the same error, which is far larger than what is left."""
    basis = lopsided(1, e_cut=3, system={"unpaired": 2})
    states = [sb.kohn_sham(basis, functional=name, aufbau="local") for name in ("pbe", "lda")]
    error = 2e-3 * (wave := sb.random_noise(basis.v_ext, 1.0, seed=1)) / np.abs(wave.sample()[1]).max()
    for name, state in zip(("high", "low"), states, strict=True):
        spins = [state.density + error, state.magnetisation - error]
        files.castep(tmp_path / f"{name}.den_fmt", spins, (18, 18, 18))
    words = [
        "--baseline",
        tmp_path / "low.den_fmt",
        "--baseline-functional",
        "lda",
        "--n-bvk",
        1,
        "--e-cut",
        3,
    ]
    words += ["--atom", "Si", 0, 0, 0, "--atom", "Si", 0.27, 0.24, 0.22, "--pseudopotentials", "gth-lda"]
    done = cli("invert", tmp_path / "high.den_fmt", "-o", tmp_path / "a.h5", *words, "--epsilon", 1e-4)
    assert done.status == 0, done.err
    (result,) = sb.load(tmp_path / "a.h5").inversions
    assert (result.reference - states[0].density).norm() < 1e-2 * error.norm()
    assert (result.reference_magnetisation - states[0].magnetisation).norm() < 1e-2 * error.norm()


def test_half_a_baseline_is_refused():
    state, _ = solved_silicon()
    with pytest.raises(sb.InputError, match="both its density and the functional"):
        sb.invert(state, baseline=state.density)


def test_a_density_may_be_a_function_with_complex_values():
    state, result = solved_silicon()
    found = sb.invert(state.basis, lambda *r: state.density(np.stack(r, axis=-1)) + 0j, epsilon=1e-3)
    assert (found.reference - result.reference).norm() < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("elements", long("Si Si", "Al P"))
def test_pyscf_with_its_baseline_gives_our_gap_on_a_finer_mesh(elements):
    gto, dft = (pytest.importorskip(f"pyscf.pbc.{name}") for name in ("gto", "dft"))
    atoms = list(zip(elements.split(), [(0, 0, 0), (2.565,) * 3], strict=True))
    cell = gto.M(
        a=DIAMOND, atom=atoms, unit="B", basis="gth-dzvp", pseudo="gth-pade", ke_cutoff=40, verbose=0
    )
    theirs = dft.KRKS(cell, cell.make_kpts([2, 2, 2]), xc="pbe").run()
    result = sb.invert(sb.read_calculation(theirs, baseline="lda", n_bvk=4))
    truth = sb.kohn_sham(result.basis, functional="pbe")
    exact = truth.v_local - truth.v_ext - truth.v_h

    assert result.converged and abs(result.gap - truth.gap) < 0.05 * ELECTRONVOLT
    assert covered(result, exact) > 0.9


def test_the_functional_that_made_a_density_scores_best():
    state, result = solved_silicon()
    table = sb.score(result, ["lda", "pbe"])
    assert table["lda"].rms < 0.1 * table["pbe"].rms and table["lda"].density_error < 1e-5
    assert table["lda"].own_gap == pytest.approx(state.gap, abs=1e-5)
    other = sb.kohn_sham(state.basis, functional="pbe")
    wanted = np.abs((other.density - state.density).sample()[1]).mean() / state.density.mean
    assert table["pbe"].density_error == pytest.approx(wanted, rel=1e-3)


def test_pbes_parameters_are_fitted_from_the_export(solids, tmp_path):
    libxc = pytest.importorskip("pyscf.dft.libxc")
    state = sb.kohn_sham(
        silicon(2, 15, system={"pseudopotentials": solids / "pseudos" / "pbe"}), functional="pbe"
    )
    sb.invert(state).export(tmp_path / "fit.npz", for_fitting=True)
    data = np.load(tmp_path / "fit.npz")
    rho, sigma, gradient, shape = data["rho"], data["sigma"], data["gradient"], tuple(data["shape"])
    assert data["weights"] @ data["tau"] == pytest.approx(state.energy.kinetic, rel=1e-4)
    m = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), axis=-1)
    g = 2 * np.pi * m @ np.linalg.inv(data["lattice"]).T
    by_rho, by_sigma = libxc.eval_xc(",pbe", np.vstack([rho, gradient.T]))[1][:2]

    def misfit(parameters):
        def energy(rho, sigma, kappa=parameters[0], mu=parameters[1]):
            s_squared = sigma / (4 * (3 * np.pi**2) ** (2 / 3) * rho ** (8 / 3))
            enhancement = 1 + kappa - kappa / (1 + mu * s_squared / kappa)
            return -0.75 * (3 / np.pi) ** (1 / 3) * rho ** (4 / 3) * enhancement

        flux = 2 * (by_sigma + energy(rho, sigma + 1e-20j).imag / 1e-20)[:, None] * gradient
        divergence = (1j * g * np.fft.fftn(flux.reshape(*shape, 3), axes=(0, 1, 2))).sum(axis=-1)
        potential = by_rho + energy(rho + 1e-20j, sigma).imag / 1e-20 - np.fft.ifftn(divergence).real.ravel()
        long_waves = (g**2).sum(axis=-1) / 2 < data["e_cut"]
        apart = np.fft.ifftn(long_waves * np.fft.fftn((potential - data["v_xc"]).reshape(shape))).real.ravel()
        weights = rho / data["v_xc_band"] ** 2
        return np.sqrt(weights) * (apart - np.average(apart, weights=weights))

    assert least_squares(misfit, [1.2, 0.1]).x == pytest.approx([0.804, 0.21951], rel=0.01)


@pytest.mark.parametrize(
    "way", [pytest.param("device", marks=pytest.mark.slow), pytest.param("ranks", marks=pytest.mark.mpi)]
)
def test_a_baseline_on_the_device_over_ranks_and_in_a_resumed_sweep(way, tmp_path):
    for name in ("pbe", "lda"):
        density = sb.kohn_sham(lopsided((2, 1, 1), e_cut=2), functional=name, stability=False).density
        files.castep(tmp_path / f"{name}.den_fmt", [density], (15, 15, 15))
    words = [
        "invert",
        tmp_path / "pbe.den_fmt",
        "--baseline",
        tmp_path / "lda.den_fmt",
        "--baseline-functional",
        "lda",
    ]
    words += ["--atom", "Si", 0, 0, 0, "--atom", "Si", 0.27, 0.24, 0.22, "--pseudopotentials", "gth-lda"]
    words += ["--n-bvk", 2, "--e-cut", 3, "--epsilon", 1e-2]
    assert execute(*words, 1e-3, "-o", tmp_path / "plain.h5", "--backend", "numpy").returncode == 0
    options = (
        {"ranks": 2} if way == "ranks" else {"environment": {"PYTHONPATH": str(ROOT / "tests" / "standin")}}
    )
    backend = "numpy" if way == "ranks" else "cupy"
    for more in ([], [1e-3]):
        done = execute(*words, *more, "-o", tmp_path / "other.h5", "--backend", backend, **options)
        assert done.returncode == 0, done.stderr
    plain, other = (sb.load(tmp_path / f"{name}.h5").inversions[1] for name in ("plain", "other"))
    assert (plain.v_xc - other.v_xc).norm("L2") < 1e-4 * plain.vxc_norm
