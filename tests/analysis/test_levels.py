"""Bands, widths, masses and the density of states: against exact results, and within their errors."""

import json
import sys
from functools import cache

import numpy as np
import pytest
from crystals import silicon, solved_silicon
from support import ROOT, chain, execute, free, sheet

import sable_hpc as sb


@cache
def blurred():
    """A state, and its inversion at so large an ε that the levels are visibly off."""
    state = free(chain(n_bvk=5))
    return state, sb.invert(state.basis, state, epsilon=1e-4, alpha=0, xi=0)


def test_the_errors_hold_the_true_levels_and_are_of_their_size():
    state, result = blurred()
    true, found = sb.bands(state, points=4), sb.bands(result, points=4)
    misses = np.abs(found.energies - found.valence_top - true.energies + true.valence_top)
    assert true.errors is None and (misses <= found.errors + 1e-10).all()
    assert 1e-4 < misses.max() < found.errors.max() < 10 * misses.max()
    for kind in (sb.band_widths, sb.effective_masses):
        pairs = list(zip(kind(state), kind(result), strict=True))
        assert pairs and all(one.error is None for one, _ in pairs)
        assert all(abs(one.value - other.value) < other.error < 0.1 * abs(one.value) for one, other in pairs)
    ours = sb.density_of_states(result, mesh=80, broadening=0.05, empty=1)
    theirs = sb.density_of_states(state, mesh=80, broadening=0.05, energies=ours.energies)
    apart = np.abs(ours.values - theirs.values)
    assert apart.max() > 5 * ours.mesh_errors.max() and (apart <= ours.errors + 1e-5).mean() > 0.9


def test_a_chains_widths_masses_and_states_are_those_of_its_bands():
    state = free(chain(n_bvk=4))
    path = sb.bands(state, path=[0, 0.5], points=500, empty=1)
    levels, step = path.energies, path.distance[1]
    assert [each.value for each in sb.band_widths(state)] == pytest.approx(np.ptp(levels[:, :2], axis=0))
    assert sb.band_widths(state, bands=(1, 2))[0].value == pytest.approx(np.ptp(levels[:, 1:]))
    (mass,) = sb.effective_masses(state, k=0.25, band=1)
    assert mass.value == pytest.approx(step**2 / np.diff(levels[249:252, 1], 2)[0], rel=1e-4)
    states = sb.density_of_states(state, mesh=2000, energies=levels[249:252, 0] - sb.bands(state).valence_top)
    slope = np.gradient(levels[:, 0], step)[250]
    assert states.values[0, 1] == pytest.approx(2 * 3.1 / (np.pi * abs(slope)), rel=0.01)


def test_free_electrons_have_mass_one_and_none_where_bands_cross():
    gas = sb.PlaneWaveBasis(sb.System(lattice=[[4.0, 0], [0.9, 3.6]], electrons=2), n_bvk=2, g_cut=2.5)
    state = sb.minimise(gas, lambda_h=0, lambda_x=0, temperature=0.05, aufbau="global")
    assert [each.value for each in sb.effective_masses(state, k=[0.1, 0.2], band=0)] == pytest.approx([1, 1])
    crossing = sb.effective_masses(state, k=[0, 0.5], band=0, directions=[0, 1])
    assert [(each.value, each.withheld) for each in crossing] == [
        (None, "the band is not parabolic there")
    ] * 2
    states = sb.density_of_states(state, mesh=24, energies=np.linspace(-0.25, -0.1, 3), empty=2)
    assert states.values[0] == pytest.approx(4.0 * 3.6 / np.pi, rel=0.02)


def test_the_error_of_a_coarse_mesh_holds_the_density_of_states_of_a_fine_one():
    state = free(sheet(g_cut=2.2))
    fine = sb.density_of_states(state, mesh=48, empty=2)
    coarse = sb.density_of_states(state, mesh=12, empty=2, energies=fine.energies[:-20])
    apart, has_states = np.abs(coarse.values - fine.values[:, :-20]), fine.values[:, :-20] > 0
    assert (apart <= coarse.mesh_errors)[has_states].mean() > 0.9
    assert np.median(coarse.mesh_errors[has_states]) < 10 * np.median(apart[has_states])


def test_a_masss_axes_are_those_of_its_tensor():
    state = free(sheet())
    first, second = sb.effective_masses(state, k=[0.1, 0.2], band=0)
    (between,) = sb.effective_masses(
        state, k=[0.1, 0.2], band=0, directions=np.add(first.direction, second.direction)
    )
    assert 2 / between.value == pytest.approx(1 / first.value + 1 / second.value, rel=1e-4)
    assert abs(1 / first.value - 1 / second.value) > 0.02


@pytest.mark.slow
def test_silicon_from_its_file_and_the_command_line(cli, tmp_path):
    result = solved_silicon()[1]
    result.save(path := tmp_path / "si.h5")
    found = json.loads(cli("levels", path, "--json").out)
    (width,), (along, *across) = found["widths"], [each for each in found["masses"] if each["band"] == 4]
    assert width["value"] == pytest.approx(result.homo - result.bands.min(), abs=1e-5) and width["error"] > 0
    assert [each["band"] for each in found["masses"][:9]] == [1, 1, 1, 2, 2, 2, 3, 3, 3]
    assert np.cross(along["direction"], along["k"] @ result.basis.system.cell.reciprocal) == pytest.approx(
        0, abs=1e-4
    )
    assert 0.8 < along["value"] < 1.1 and [each["value"] for each in across] == pytest.approx(
        [0.19] * 2, abs=0.02
    )
    states = json.loads(cli("dos", path, "--mesh", 4, "--empty", 2, "--json").out)
    assert 1e-3 * np.sum(states["values"], where=np.array(states["energies"]) <= 0.005) == pytest.approx(
        8, abs=1e-3
    )
    for words in (["--k", 0, 0, 0], ["--bands", 3, 2], ["--k", 0, "--band", 1], ["--direction", 0, 0, 0]):
        assert cli("levels", path, *words).status == 2
    assert cli("dos", path, "--mesh", 99, "--json").status == cli("dos", path).status == 2


@pytest.mark.slow
def test_a_metal_whose_mesh_shows_a_gap_is_measured_from_its_fermi_level(tmp_path):
    """Two nearly free electrons in a cube, whose bands overlap everywhere but on this mesh."""
    system = {"atoms": [("Si", (0, 0, 0))], "electrons": 2}
    hot = {"temperature": 0.03, "aufbau": "global"}
    basis = silicon(2, 3, 6 * np.eye(3), system=system, shift=True)
    result = sb.invert(sb.kohn_sham(basis, stability=False, **hot), guide="none")
    assert result.fundamental_gap < 0 < result.gap
    at_gamma, (width,) = sb.bands(result, path=[[0, 0, 0], [0.5, 0.5, 0.5]], points=1), sb.band_widths(result)
    assert at_gamma.valence_top - at_gamma.energies.min() == pytest.approx(result.occupied_width, abs=1e-5)
    assert result.highest_level == pytest.approx(at_gamma.valence_top, abs=1e-9)
    assert width.last is None and width.value == pytest.approx(result.occupied_width, abs=1e-5)
    with pytest.raises(sb.InputError, match="occupied states"):
        result.export(tmp_path / "ks.save", mesh=2, bands=1)


def test_a_file_from_before_the_errors_were_kept_has_none():
    result = sb.load(ROOT / "tests" / "formats" / "sheet-format-4.h5").inversions[-1]
    assert sb.bands(result, points=1).errors is None and sb.band_widths(result)[0].error is None


def everything(result, folder):
    result.export(folder / "ks.save", mesh=(3, 1, 1), bands=5)
    elements = [line.split()[2] for line in (folder / "ks.save" / "vxc.dat").read_text().splitlines()[1:5]]
    states, mass = (
        sb.density_of_states(result, mesh=2, empty=1),
        sb.effective_masses(result, k=[0, 0, 0], band=0)[0],
    )
    found = [sb.band_widths(result)[0].value, mass.value, sb.chi0(result, [1, 1, 1]).values.item()]
    found += [states.values.mean() / 100, sb.bands(result, path=[[0.1, 0, 0]]).errors.max()]
    return [*found, *np.array(elements, float) / 100]


def small(**options):
    return sb.invert(sb.kohn_sham(silicon(2, 2.5, **options), stability=False), guide="none", epsilon=1e-3)


@pytest.mark.slow
def test_on_the_standin(device, tmp_path):
    expected = everything(small(backend="numpy"), tmp_path)
    assert everything(small(backend="cupy"), tmp_path) == pytest.approx(expected, abs=1e-4)


@pytest.mark.mpi
def test_over_ranks(tmp_path):
    script = "from mpi4py.MPI import COMM_WORLD as w; from test_levels import *; from pathlib import Path\n"
    script += "found = everything(small(comm=w), Path()); w.rank or print(json.dumps(found))"
    paths = {"PYTHONPATH": ":".join(map(str, [ROOT, ROOT / "tests", ROOT / "tests" / "analysis"]))}
    done = execute(command=[sys.executable, "-c", script], ranks=2, cwd=tmp_path, environment=paths)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(everything(small(), tmp_path), abs=1e-4)
