"""The energy of the reference density by parts, the scores that follow from it, and the Pauli potential."""

import json
from functools import cache

import numpy as np
import pytest
from crystals import lopsided, metal
from support import chain, sheet

import sable_hpc as sb
from sable_hpc.analysis.functional_energy import energy_at_reference
from sable_hpc.model.libxc import functional_named


@cache
def pbe():
    state = sb.kohn_sham(lopsided((2, 1, 1), e_cut=4), functional="pbe", stability=False)
    return state, sb.invert(state)


@pytest.mark.parametrize("epsilon", [1e-3, 1e-5])
def test_the_parts_are_those_of_the_state_although_the_proximal_density_is_not(epsilon):
    state = pbe()[0]
    result = sb.invert(state, epsilon=epsilon)
    parts, own = result.decomposition, state.energy
    miss = own.kinetic + own.non_local - parts.non_interacting
    assert 0 < miss < parts.error < 30 * miss
    assert miss < 0.2 * abs(own.kinetic + own.non_local - result.lieb)
    found = parts.external, parts.hartree, parts.ions, parts.total, parts.xc
    assert found == pytest.approx((own.external, own.hartree, own.ions, own.total, own.xc + miss), abs=1e-9)


def test_a_high_g_penalty_does_not_inflate_the_energys_error():
    state = pbe()[0]
    parts = sb.invert(state, epsilon=1e-6, guide="lda", band_limited=True).decomposition
    assert 0 < parts.xc - state.energy.xc < parts.error < 8 * (parts.xc - state.energy.xc)


def test_a_magnetic_metals_parts_hold_its_entropy():
    state = sb.kohn_sham(metal(2, e_cut=4, system={"unpaired": 0.6}), functional="pbe", temperature=0.02)
    parts = sb.invert(state).decomposition
    assert state.energy.smearing < -1e-3 and parts.xc == pytest.approx(state.energy.xc, abs=1e-6)


def test_a_bare_density_needs_its_total_energy_and_its_error_allows_for_another_mesh():
    state = pbe()[0]
    bare = sb.invert(state.basis, state.density, epsilon=1e-5).decomposition
    assert bare.xc is None is bare.total
    other = sb.invert(
        lopsided((3, 1, 1), e_cut=4), state.density, total_energy=state.energy.total
    ).decomposition
    assert 1e-3 < abs(other.xc - state.energy.xc) < other.error
    with pytest.raises(sb.InputError, match="total_energy"):
        sb.invert(state, total_energy="-7.9")


def test_hartree_focks_density_has_exchange_and_next_to_no_correlation():
    state = sb.hartree_fock(chain())
    parts = sb.invert(state, epsilon=1e-7, hartree_fock=state).decomposition
    assert parts.exchange == pytest.approx(state.energy.exchange, rel=0.01) and -1e-3 < parts.correlation < 0


@pytest.mark.slow
def test_a_functionals_two_errors_vanish_at_its_own_density_and_not_at_another():
    state, result = pbe()
    table = sb.score(result, ["pbe", "lda", "pbe0"])
    assert abs(table["pbe"].density_driven) < 1e-6 > abs(table["pbe"].functional_driven)
    for name in ("lda", "pbe0"):
        row = table[name]
        own = sb.kohn_sham(state.basis, functional=name, stability=False).energy.total
        assert row.density_driven < -3 * row.error and row.is_inverted == (name == "pbe0")
        assert row.density_driven + row.functional_driven == pytest.approx(own - state.energy.total, abs=1e-8)
    # To second order, the error of either functional's density costs the other as much.
    reverse = sb.score(sb.invert(sb.kohn_sham(state.basis), guide="pbe"), ["pbe"])["pbe"]
    assert reverse.density_driven == pytest.approx(table["lda"].density_driven, rel=0.2)
    assert table["pbe0"].gap < table["pbe0"].own_gap and table["pbe0"].rms > 1e-3
    lines = [line for line in repr(table).splitlines() if line.startswith(("pbe ", "lda "))]
    assert ["~" in line for line in lines] == [True, False, True, False]


def test_the_command_keeps_the_rows_beside_a_refused_one(cli, tmp_path):
    pbe()[1].save(tmp_path / "out.h5")
    done = cli("score", tmp_path / "out.h5", "lda", "nonsense", "--json", "-o", tmp_path / "figures")
    rows = json.loads(done.out)
    assert done.status == 2 and "nonsense" in done.err and rows["nonsense"]["energy"] is None
    assert rows["lda"]["density_driven"] < 0 and (tmp_path / "figures" / "scores.png").exists()
    shown = json.loads(cli("show", tmp_path / "out.h5", "--json").out)["inversions"][0]["decomposition"]
    assert shown["xc"] == pytest.approx(pbe()[0].energy.xc, abs=1e-6)
    assert "E_xc" in cli("show", tmp_path / "out.h5").out


def exported(result, folder):
    result.export(folder / "fit.npz", for_fitting=True)
    return np.load(folder / "fit.npz")


def test_one_orbital_has_no_pauli_potential(tmp_path):
    data = exported(sb.invert(sb.hartree_fock(sheet(n_bvk=1)), epsilon=1e-6), tmp_path)
    assert np.abs(data["v_pauli"]).max() < 1e-9 < data["tau"].max()


@pytest.mark.parametrize("kind", ["model", "spins", "projectors"])
def test_the_pauli_potential_completes_eulers_equation(kind, tmp_path):
    if kind == "projectors":
        state = sb.kohn_sham(metal(1, e_cut=90, system={"electrons": 8}), tolerance=1e-5, stability=False)
    else:
        state = sb.hartree_fock(chain(5, 1, 24).with_unpaired(1) if kind == "spins" else chain(g_cut=24))
    data = exported(sb.invert(state, epsilon=1e-4), tmp_path)
    rho, weights = data["rho"], data["weights"]
    rho_own = data["rho_orbitals"]
    shape = (*data["shape"], -1)
    g = (
        2
        * np.pi
        * np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in data["shape"]), indexing="ij"), -1)
    )
    g_squared = ((g @ np.linalg.inv(data["lattice"]).T) ** 2).sum(axis=-1, keepdims=True)
    axes = tuple(range(len(data["shape"])))
    root = np.sqrt(rho_own).reshape(shape)
    weizsaecker = (np.fft.ifftn(g_squared / 2 * np.fft.fftn(root, axes=axes), axes=axes).real / root).reshape(
        rho.shape
    )
    misfit = weizsaecker + data["v_pauli"] + data["v_projectors"] + data["v_s"] - data["chemical_potential"]
    assert np.sqrt(np.average(misfit**2, weights=rho)) < 0.02 * np.average(data["v_pauli"], weights=rho)
    assert data["tau_pauli"].min() > -1e-9
    assert np.sum(weights @ data["tau"]) == pytest.approx(data["energy_kinetic"])
    assert np.any(data["v_projectors"]) == (kind == "projectors")


def test_a_hybrids_energy_is_carried_from_the_proximal_density_to_the_reference():
    state, exact = pbe()
    rough, hybrid = sb.invert(state, epsilon=1e-3), functional_named("pbe0")
    first_order = rough.v_xc.pair(rough.reference - rough.density)
    assert abs(energy_at_reference(rough, hybrid) - energy_at_reference(exact, hybrid)) < 0.3 * abs(
        first_order
    )
