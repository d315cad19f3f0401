"""Band edges between the points of the mesh, against dense diagonalisations on a fine one."""

import json

import numpy as np
import pytest
from crystals import solved_silicon
from support import chain, free, needs_gth_tables, sheet

import sable_hpc as sb
from sable_hpc.model.potentials import lookup
from sable_hpc.model.units import ELECTRONVOLT
from sable_hpc.observables import extrema
from sable_hpc.observables.levels import levels_at


def exact_bands(basis, divisions):
    """Of v_ext alone, with the basis's own plane waves at every k of the first zone."""
    dimension, v = basis.system.dimension, basis.v_ext
    m = np.indices(dimension * (17,)).reshape(dimension, -1).T - 8
    reciprocal = basis.system.cell.reciprocal
    m = m[np.linalg.norm(m @ reciprocal, axis=1) <= basis.g_cut]
    potential = lookup(v.m, v.coefficients, (m[:, None] - m).reshape(-1, dimension)).reshape(len(m), -1)
    k = np.indices(dimension * (divisions + 1,)).reshape(dimension, -1).T / divisions - 0.5
    kinetic = (((k[:, None] + m) @ reciprocal) ** 2).sum(axis=-1) / 2
    return np.linalg.eigvalsh(potential + kinetic[:, :, None] * np.eye(len(m)))


def inverted(basis):
    return sb.invert(basis, free(basis).density, xi=0, epsilon=1e-6, same_basis=True)


@pytest.mark.parametrize(
    ("basis", "filled", "divisions"),
    [(lambda: chain(electrons=2), 1, 200), (lambda: sheet(n_bvk=3, g_cut=6.5), 1, 36)],
    ids=["chain", "oblique sheet"],
)
def test_the_gap_is_that_of_the_whole_zone(basis, filled, divisions):
    result = inverted(basis())
    bands = exact_bands(result.basis, divisions)
    true = bands[:, filled].min() - bands[:, filled - 1].max()
    assert result.fundamental_gap == pytest.approx(true, abs=3e-4) and result.gap > true + 0.01
    edges = result.band_edges
    assert edges.conduction_level - edges.valence_level == pytest.approx(result.fundamental_gap)


def test_the_device_finds_the_same_edges(device):
    ours, theirs = (inverted(sheet(backend=backend)) for backend in ("numpy", "cupy"))
    assert theirs.fundamental_gap == pytest.approx(ours.fundamental_gap, abs=1e-7)
    assert theirs.fundamental_gap_error == pytest.approx(ours.fundamental_gap_error, rel=1e-2)


def test_silicons_gap_is_indirect_in_its_file_its_summary_and_its_export(cli, tmp_path):
    result, path = solved_silicon()[1], tmp_path / "si.h5"
    edges = result.band_edges
    assert edges.valence_label == "Γ" and "X" in edges.conduction_label and not edges.is_direct
    assert 0.03 < (result.gap - result.fundamental_gap) / ELECTRONVOLT < 0.2 and result.occupied_width is None
    result.save(path)
    assert sb.load(path).inversions[0].band_edges == edges
    shown = json.loads(cli("show", path, "--json").out)["inversions"][0]
    assert shown["fundamental_gap"] == result.fundamental_gap and shown["band_edges"]["valence"] == [0, 0, 0]
    text = cli("show", path).out
    assert text.index("Fundamental Kohn-Sham gap") < text.index("indirect") < text.index("on the mesh")
    assert cli("export", path, "-o", tmp_path / "si.npz").status == 0
    assert np.load(tmp_path / "si.npz")["fundamental_gap"] == result.fundamental_gap


def test_the_occupied_width_of_free_electrons_is_their_fermi_energy(cli, tmp_path):
    basis = sb.PlaneWaveBasis(sb.System(lattice=3.0, electrons=1), n_bvk=101, g_cut=5)
    result = sb.invert(basis, basis.fields.constant(1 / 3), epsilon=1e-3, temperature=0.004)
    assert result.occupied_width == pytest.approx((np.pi / 6) ** 2 / 2, rel=2e-3)
    assert result.fundamental_gap is None and "no whole number" in result.withheld["fundamental_gap"]
    result.save(tmp_path / "gas.h5")
    assert "A metal. Its occupied width" in cli("show", tmp_path / "gas.h5").out


def test_bands_that_overlap_between_the_mesh_points_have_a_negative_gap():
    system = sb.System(
        lattice=4 * np.eye(2), electrons=2, potential=sb.Gaussian(center=[0, 0], depth=0.4, width=0.7)
    )
    result = inverted(sb.PlaneWaveBasis(system, n_bvk=1, g_cut=6.5))
    bands = exact_bands(result.basis, 8)
    assert result.fundamental_gap == pytest.approx(bands[:, 1].min() - bands[:, 0].max(), abs=3e-4)
    assert result.fundamental_gap < 0 < result.gap


@needs_gth_tables
@pytest.mark.slow
@pytest.mark.long
def test_the_bands_of_a_hybrids_germanium_are_inverted():
    atoms = [("Ge", (0, 0, 0)), ("Ge", (0.25, 0.25, 0.25))]
    system = sb.System(lattice=5.45 * (1 - np.eye(3)), atoms=atoms, pseudopotentials="gth-pbe")
    result = sb.invert(sb.kohn_sham(sb.PlaneWaveBasis(system, n_bvk=4, e_cut=10), functional="pbe0"))
    edges = result.band_edges
    assert result.fundamental_gap == 0 and edges.valence_label == "Γ"
    assert abs(edges.inversion - 0.12 * ELECTRONVOLT) < edges.inversion_error
    at_gamma = result.occupations[~result.basis.k_fractional.any(axis=1)][0]
    assert at_gamma[2:5] == pytest.approx([at_gamma[0] * 2 / 3] * 3, abs=1e-3)


def test_a_levels_velocity_is_its_slope():
    result, k, along = solved_silicon()[1], np.array([0.11, 0.23, 0.31]), np.eye(3)[:1]
    with result.basis.working():
        found = levels_at(result, k + np.outer([-1e-4, 0, 1e-4], along), 4, slice(0, 1), along)
    slope = (found.energies[2] - found.energies[0]).item() / 2e-4
    assert found.velocities[1].item().real == pytest.approx(slope, rel=0.02)


def test_a_supercells_few_steps_come_within_their_error_of_the_whole_search(monkeypatch):
    state, whole = solved_silicon()
    monkeypatch.setattr(extrema, "_SUPERCELL", 0)
    few = sb.invert(state, guide="none")
    assert abs(few.fundamental_gap - whole.fundamental_gap) < few.fundamental_gap_error
    assert few.fundamental_gap < few.gap - 0.03 * ELECTRONVOLT
