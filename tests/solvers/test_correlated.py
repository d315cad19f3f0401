"""FCI, CCSD and the adiabatic connection."""

import json

import numpy as np
import pytest
from crystals import silicon
from support import ROOT, chain, half_range

import sable_hpc as sb

pytest.importorskip("pyscf")
CASES = ROOT / "tests" / "correlated"


def wells(electrons=2, g_cut=5, **options):
    terms = [sb.Gaussian(center=1.4, depth=2.5, width=0.7), sb.Gaussian(center=3.6, depth=1.7, width=0.6)]
    return sb.PlaneWaveBasis(
        sb.System(lattice=5.5, electrons=electrons, gamma=0.6, potential=terms, **options), g_cut=g_cut
    )


@pytest.mark.parametrize(
    "name",
    ["pair-connection", "ring-ccsd", pytest.param("ring-fci", marks=[pytest.mark.slow, pytest.mark.long])],
)
def test_cases_match(name, cli, tmp_path):
    assert cli("run", CASES / f"{name}.toml", "-o", tmp_path / "out.h5").status == 0
    results, expected = sb.load(tmp_path / "out.h5"), json.loads((CASES / f"{name}.json").read_text())
    summary = results.summary()
    assert summary["reference"]["energy"]["total"] == pytest.approx(expected["total"], abs=1e-7)
    assert results.hartree_fock.energy.total == pytest.approx(expected["hartree_fock"], abs=1e-7)
    assert results.reference.sample(12)[1] == pytest.approx(expected["density"], abs=1e-6)
    for found, wanted in zip(summary["inversions"], expected.get("inversions", ()), strict=False):
        assert {key: found[key] for key in wanted} == pytest.approx(wanted, abs=2e-5)
    parts = summary["inversions"][0]["correlation"]
    assert parts["E_x"] < parts["E_c"] < 0 < parts["T_c"] and results.inversions[0].v_c.norm("L2") > 1e-3
    assert ("connection.png" in cli("plot", tmp_path / "out.h5", "-o", tmp_path).out) == (
        "inversions" in expected
    )


@pytest.mark.parametrize(
    ("electrons", "g_cut", "unpaired"),
    [(2, 10, None), pytest.param(3, 9, 1, marks=[pytest.mark.slow, pytest.mark.long])],
)
def test_the_connection_keeps_its_sum_rules(electrons, g_cut, unpaired):
    basis = wells(electrons, g_cut, unpaired=unpaired)
    exact, (nodes, weights) = sb.fci(basis), np.polynomial.legendre.leggauss(4)
    free, *between, full = (
        sb.invert(basis, exact, epsilon=1e-8, coupling=each) for each in (0, *(nodes + 1) / 2, 1)
    )
    assert all(run.converged for run in (free, *between, full))
    assert weights @ [run.interaction_energy for run in between] / 2 == pytest.approx(
        full.lieb - free.lieb, abs=2e-6
    )
    assert half_range((full.v_s - basis.v_ext).sample()[1]) < 1e-4
    assert full.lieb == pytest.approx(exact.energy.total - exact.energy.external, abs=1e-7)
    # W at no coupling comes from the determinant's exchange, and at a tiny one from the many-body state.
    assert sb.invert(basis, exact, epsilon=1e-8, coupling=1e-5).interaction_energy == pytest.approx(
        free.interaction_energy, abs=1e-5
    )
    parts = free.correlation
    assert parts.E_xc == pytest.approx(full.lieb - free.lieb - free.energy.hartree, abs=2e-6)
    assert parts.E_x == pytest.approx(free.interaction_energy - free.energy.hartree)


def test_two_electrons_equal_a_direct_diagonalisation():
    basis = wells(g_cut=4)
    m, system = basis.m[:, 0], basis.system
    g, one = 2 * np.pi / 5.5 * m, np.eye(len(m))
    core = np.diag(g**2 / 2) + basis.v_ext.coefficients[m[:, None] - m + 2 * m.max()]
    p, q, r, s = np.meshgrid(g, g, g, g, indexing="ij")
    pair = (np.abs(p + q - r - s) < 1e-9) * system.interaction((p - r) ** 2) / 5.5
    lowest = np.linalg.eigvalsh(np.kron(core, one) + np.kron(one, core) + pair.reshape(len(m) ** 2, -1))[0]
    assert [solve(basis).energy.total for solve in (sb.fci, sb.ccsd)] == pytest.approx([lowest] * 2, abs=1e-8)


@pytest.mark.parametrize(
    "make",
    [
        lambda: silicon(1, 2, system={"electrons": 2}),
        lambda: sb.PlaneWaveBasis(
            sb.System(
                lattice=[[4, 0], [0.9, 3.6]], electrons=2, potential=sb.Nucleus(center=[1, 2], charge=2)
            ),
            g_cut=2.2,
        ),
        lambda: chain(2, 2, 3, shift=True),
    ],
    ids=["atoms", "sheet", "shifted"],
)
def test_any_zone_has_hartree_focks_energy_less_correlation(make):
    basis = make()
    mean_field, exact, cluster = sb.hartree_fock(basis), sb.fci(basis), sb.ccsd(basis)
    correlation = exact.energy.total - mean_field.energy.total
    assert (
        exact.converged
        and -0.2 < correlation < 0
        and abs(cluster.energy.total - exact.energy.total) < -0.02 * correlation
    )
    assert (exact.density - cluster.density).norm() < 0.1 * (exact.density - mean_field.density).norm()


def test_a_degenerate_or_aperiodic_state_is_named():
    gas = sb.System(lattice=4.0, electrons=2, unpaired=2)  # one electron may go either way round
    assert "degenerate, 2 times" in " ".join(sb.fci(sb.PlaneWaveBasis(gas, g_cut=3)).notes)
    assert not any("degenerate" in note or "periodicity" in note for note in sb.fci(wells()).notes)


@pytest.mark.parametrize(("kind", "n_bvk"), [("fci", 5), ("ccsd", 41), ("ccsd", 4001)])
def test_what_cannot_fit_is_refused(kind, n_bvk, cli, tmp_path):
    text = (
        (CASES / "ring-ccsd.toml")
        .read_text()
        .replace("n_bvk = 5", f"n_bvk = {n_bvk}")
        .replace('"ccsd"', f'"{kind}"')
    )
    (tmp_path / "case.toml").write_text(text)
    done = cli("run", tmp_path / "case.toml", "-o", tmp_path / "out.h5")
    assert done.status == 2 and "too large" in done.err and not (tmp_path / "out.h5").exists()


def test_python_splits_an_fci_potential_unasked_as_a_case_file_does():
    basis = wells()
    unasked = sb.invert(sb.fci(basis), epsilon=1e-5)
    of_hartree_fock = sb.invert(sb.hartree_fock(basis), epsilon=1e-5)
    assert (unasked.v_x - of_hartree_fock.v_xc).norm("L2") < 1e-5 < 1e-3 < unasked.v_c.norm("L2")
