"""Meta-GGAs against finite differences and PySCF, in a cell with no symmetry."""

from functools import cache

import numpy as np
import pytest
from crystals import LOPSIDED, augmented, lopsided, metal, upf_2

import sable_hpc as sb
from sable_hpc.basis import settings
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.io.codes.upf import read_upf
from sable_hpc.model.libxc import functional_named
from sable_hpc.solvers.scf.mean_field import MeanField
from sable_hpc.terms.meta_gga import MetaGga
from sable_hpc.terms.term import Weights
from sable_hpc.terms.xc import _quadrature_grid

libxc = pytest.importorskip("pyscf.dft.libxc")


@cache
def r2scan():
    return sb.kohn_sham(lopsided((3, 1, 1), e_cut=4), functional="r2scan", stability=False)


def ingredients(result, shape):
    """ρ, ∇ρ and τ, (5, point), by summing the plane waves at each point."""
    points = np.indices(shape).reshape(3, -1).T / shape @ LOPSIDED
    found = np.zeros((5, len(points)))
    for k, weight, orbitals in zip(
        result.basis.k_points, result.basis.k_weights, result.orbitals, strict=True
    ):
        momenta = k + result.basis.m @ result.basis.system.cell.reciprocal
        waves = np.exp(1j * momenta @ points.T) / result.basis.system.cell.volume**0.5
        values = orbitals[:4] @ waves
        slopes = (1j * momenta.T[:, None] * orbitals[:4]) @ waves
        parts = [abs(values) ** 2, *(2 * (values.conj() * slopes).real), (abs(slopes) ** 2).sum(axis=0) / 2]
        found += 2 * weight * np.sum(parts, axis=1)
    return found


def test_r2scans_energy_is_pyscfs_for_the_same_orbitals():
    state = r2scan()
    values = ingredients(state, _quadrature_grid(state.basis))
    exact = (libxc.eval_xc("r2scan", values, deriv=0)[0] * values[0]).mean() * state.basis.system.cell.volume
    assert state.converged and state.energy.xc == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize(("name", "unpaired"), [("r2scan", None), ("r2scan", 1), ("mgga_x_r2scanl", None)])
def test_the_hamiltonian_is_the_derivative_of_the_energy(name, unpaired):
    system = {
        "atoms": [("Al", (0, 0, 0)), ("Si", (0.27, 0.24, 0.22))],
        "unpaired": unpaired,
        "electrons": 8 - bool(unpaired),
    }
    system["pseudopotentials"] = {"Al": read_upf(upf_2()), "Si": "gth-lda"}  # with a core correction
    basis = lopsided((3, 1, 1), e_cut=3, system=system, backend="numpy")
    field = MeanField(basis, Weights(lambda_x=0), functional=functional_named(name))
    start = field.initial()
    orbitals, filled = start.orbitals.first(4), start.filling.occupations
    draw = np.random.default_rng(0).normal(size=(*orbitals.rows.shape, 2)) @ [1, 1j]
    change = Orbitals.from_whole(basis, draw * (basis.mask / (1 + basis.kinetic))[:, None])
    up, down = (field.evaluate(orbitals + change * step, filled).energy for step in (1e-6, -1e-6))
    hamiltonian = field.evaluate(orbitals, filled).hamiltonian
    assert (up - down) / 2e-6 == pytest.approx(
        2 * basis.k.trace(filled, change.dots(hamiltonian.apply(orbitals))), rel=1e-5
    )
    inside = basis.mask[:, None]
    by_matrix = change.rows @ hamiltonian.matrices(basis.size, slice(None)).swapaxes(1, 2)
    assert by_matrix * inside == pytest.approx(hamiltonian.apply(change).rows, abs=1e-10)


@pytest.mark.slow
def test_its_bands_survive_a_file_and_its_density_is_no_local_potentials(tmp_path):
    r2scan().save(tmp_path / "out.h5")
    state = sb.load(tmp_path / "out.h5").ground_state
    path = sb.bands(state, path=state.basis.k_fractional, points=1, empty=1)
    assert path.energies == pytest.approx(state.bands[:, :5], abs=1e-6)
    result = sb.invert(state)
    assert result.band_limited and result.gap < result.generalised_gap
    row = sb.score(result, ["r2scan"])["r2scan"]
    assert row.is_inverted and abs(row.density_driven) < 1e-4 > abs(row.functional_driven) and row.rms < 1e-4


def test_real_orbitals_change_no_number(monkeypatch):
    def energy():
        return sb.kohn_sham(lopsided((2, 1, 1), e_cut=3), functional="r2scan", stability=False).energy.total

    expected = energy()
    monkeypatch.setattr(settings, "LARGE_BLOCK", 1)
    assert energy() == pytest.approx(expected, abs=1e-9)


def test_tran_and_blahas_potential_is_becke_and_roussels_with_their_constant():
    result = sb.invert(sb.kohn_sham(lopsided((3, 1, 1), e_cut=4), functional="pbe", stability=False))
    found, johnson, roussel = (
        sb.compare(result, name) for name in ("mgga_x_tb09", "mgga_x_bj06", "mgga_x_tb09,lda_c_pw")
    )
    values = ingredients(result, (20, 20, 20))
    constant = -0.012 + 1.023 * np.mean(np.linalg.norm(values[1:4], axis=0) / values[0]) ** 0.5
    of_tau = np.sqrt(5 / 12 * 2 * values[4] / values[0]) / np.pi
    exact = constant * johnson.v_xc[0].sample(20)[1].ravel() + 2 * (constant - 1) * of_tau
    assert abs(constant - 1) > 0.02
    assert np.sqrt(np.average((found.v_xc[0].sample(20)[1].ravel() - exact) ** 2, weights=values[0])) < 1e-3
    row = sb.score(result, ["tb09"])["tb09"]
    assert row.energy is None and row.gap == roussel.functional_gaps["gap"] > result.gap


def test_augmented_data_sets_are_refused():
    basis = metal(1, system={"atoms": [("Al", (0, 0, 0))], "pseudopotentials": augmented()})
    with pytest.raises(sb.InputError, match="norm-conserving"):
        sb.kohn_sham(basis, functional="r2scan", temperature=0.02)


def test_a_core_adds_von_weizsaeckers_tau_of_its_density():
    """The core is 0.2 exp(-2 r²), in a uniform gas."""
    system = sb.System(
        lattice=6 * np.eye(3), atoms=[("Al", (0.5, 0.5, 0.5))], pseudopotentials=read_upf(upf_2())
    )
    basis, rho, tau = sb.PlaneWaveBasis(system, e_cut=14, backend="numpy"), 0.02, 0.01
    shape = _quadrature_grid(basis)
    r = 6 * np.indices(shape).reshape(3, -1) / shape[0] - 3
    core = 0.2 * np.exp(-2 * (r**2).sum(axis=0))
    values = np.array([rho + core, *(-4 * r * core), tau + 2 * (r**2).sum(axis=0) * core])
    exact = (libxc.eval_xc("r2scan", values, deriv=0)[0] * values[0]).mean() * 6**3
    given = (basis.vector(basis.fields.constant(each)) for each in (rho, tau))
    assert MetaGga(basis, functional_named("r2scan")).at(*given)[0] == pytest.approx(exact, abs=1e-5)
