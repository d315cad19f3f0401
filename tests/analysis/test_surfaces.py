"""Vacua, lines, planar averages and work functions, on a layer of our own making."""

import json
from functools import cache

import numpy as np
import pytest
from crystals import solved_silicon

import sable_hpc as sb
from sable_hpc.model.vacuum import empty_spaces
from sable_hpc.observables.vacuum_level import vacuum_level

HEIGHT = 20.0
LATTICE = np.array([[6.0, 0, 0], [1.0, 6.5, 0], [0.7, 0.4, HEIGHT]])


@cache
def layer(shift=0.0):
    atoms = [("Si", [0, 0, 0.46 + shift]), ("Si", [0.4, 0.45, 0.56 + shift])]
    system = sb.System(lattice=LATTICE, atoms=atoms, pseudopotentials="gth-lda")
    basis = sb.PlaneWaveBasis(system, e_cut=3, backend="numpy")
    state = sb.kohn_sham(basis, functional="lda_x", temperature=0.02, stability=False)
    return state, sb.invert(state)


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.mark.parametrize(
    ("sides", "axes"), [((6, 6, 8), []), ((6, 20, 8), [1]), ((12, 6, 12), [0, 2]), ((12, 13, 14), [0, 1, 2])]
)
def test_a_vacuum_is_found_across_the_cells_edge(sides, axes):
    atoms = [("Si", [0.98, 0.97, 0.95]), ("Si", [1.1, 0.05, 0.1])]
    spaces = empty_spaces(sb.System(lattice=np.diag(sides), atoms=atoms, pseudopotentials="gth-lda"))
    assert [each.axis for each in spaces] == axes
    assert all(abs(each.middle - 0.52) < 0.03 for each in spaces)


def plateau(potential, height):
    """The planar average about that height in bohr, smoothed over the ringing of a low cut-off."""
    profile, side = np.asarray(potential).mean(axis=(0, 1)), potential.space.cell.vectors[2, 2]
    apart = (np.arange(len(profile)) / len(profile) * side - height + side / 2) % side - side / 2
    return np.average(profile, weights=np.exp(-(apart**2) / 2))


def test_the_vacuum_levels_of_a_dipole_layer_and_of_an_ion_are_those_of_electrostatics():
    def levels(sides, electrons, shift):
        """Of a Gaussian cloud beside a silicon ion, in a potential that cancels the images' field."""
        cell, centre = np.diag(sides), np.array(sides) / 2 + [0, 0, shift]
        step = 4 * np.pi * electrons * shift / (sides[0] * sides[1])
        slope = lambda x, y, z: step * (z / sides[2] - 0.5)  # noqa: E731
        atoms = {"atoms": [("Si", (0.5, 0.5, 0.5))], "pseudopotentials": "gth-lda"}
        system = sb.System(lattice=cell, **atoms, electrons=electrons, potential=slope)
        basis = sb.PlaneWaveBasis(system, e_cut=3, backend="numpy")
        space = basis.fields
        phases = np.exp(-1j * space.m @ system.cell.reciprocal @ centre - space.g_squared / 2)
        return vacuum_level(
            basis, space.field(electrons * phases / system.cell.volume), empty_spaces(system)
        ), step

    found, step = levels((5.0, 5.0, 24.0), 4, 0.05)
    assert found.upper - found.lower == pytest.approx(step, rel=1e-3)  # electrons above raise the upper side
    # An electron near an ion feels its images and their background by Madelung's constant.
    found = levels((24.0, 24.0, 24.0), 3, 0.0)[0]
    assert found.upper == pytest.approx(2.837297 / 24, rel=0.02)


def test_a_metals_work_function_is_its_plateau_less_its_fermi_level():
    system = sb.System(
        lattice=np.diag([4.6, 4.6, 20]), atoms=[("Si", [0, 0, 0.5])], pseudopotentials="gth-lda"
    )
    basis = sb.PlaneWaveBasis(system, n_bvk=(3, 3, 1), e_cut=3, backend="numpy")
    state = sb.kohn_sham(basis, temperature=0.02, stability=False)
    result = sb.invert(state, epsilon=1e-4, guide="lda")
    true = plateau(state.v_ext + state.v_h, 0.0) - state.fermi_level
    assert result.has_fermi_level and abs(result.work_function - true) < result.work_function_error < 2e-3


@pytest.mark.slow
def test_the_work_function_is_the_ground_states():
    state, result = layer()
    plane = np.stack(np.meshgrid(*[np.arange(16) / 16] * 2, [0.01], indexing="ij"), axis=-1) @ LATTICE
    true = np.mean((state.v_ext + state.v_h)(plane)) - state.fermi_level
    assert abs(result.work_function - true) < result.work_function_error < 2e-3
    assert result.with_gauge(homo=-0.3).vacuum_level == pytest.approx(result.vacuum_level - 0.3 - result.homo)
    assert solved_silicon()[1].work_function is None


@pytest.mark.slow
def test_the_work_function_does_not_depend_on_where_the_layer_lies():
    assert layer(0.47)[1].work_function == pytest.approx(layer()[1].work_function, abs=5e-4)


@pytest.mark.slow
def test_a_density_of_unknown_making_allows_for_the_image_tail():
    state, known = layer()
    unknown = sb.invert(state.basis, state.density, temperature=0.02, same_basis=True)
    assert abs(unknown.work_function - known.work_function) < unknown.work_function_error
    assert known.work_function_error < 0.5 / (4 * known.surface.data_end) < unknown.work_function_error


@pytest.mark.slow
def test_an_average_and_a_line_are_exported_drawn_and_shown(cli, tmp_path):
    result, path = layer()[1], tmp_path / "layer.h5"
    result.save(path)
    assert cli("export", path, "-o", tmp_path / "mean.csv", "--average", "c").status == 0
    mean = table(tmp_path / "mean.csv")
    shape = (24, 24, len(mean))
    assert mean["v_xc"] == pytest.approx(result.v_xc.sample(shape)[1].mean(axis=(0, 1)), abs=1e-10)
    assert mean["distance"][-1] == pytest.approx(HEIGHT, abs=0.05)
    inside = mean["rho_ref"] > 0.1 * mean["rho_ref"].max()
    of_points = result.v_xc_band.sample(shape)[1].mean(axis=(0, 1))
    assert mean["v_xc_band"][inside] == pytest.approx(of_points[inside], rel=0.1)

    assert cli("export", path, "-o", tmp_path / "line.csv", "--line", 0, 0.1, 0.2, 1, 0.5, 0.9).status == 0
    line = table(tmp_path / "line.csv")
    places = np.column_stack([line[axis] for axis in "xyz"])
    assert places[[0, -1]] == pytest.approx(np.array([[0, 0.1, 0.2], [1, 0.5, 0.9]]) @ LATTICE)
    assert line["v_xc"] == pytest.approx(result.v_xc(places), abs=1e-10)

    shown = json.loads(cli("show", path, "--json").out)["inversions"][0]
    assert (shown["work_function"], shown["work_function_error"]) == (
        result.work_function,
        result.work_function_error,
    )
    assert "Work function" in cli("show", path).out
    assert "planar average along c" in result.plot().axes[0].get_xlabel()
    assert "planar average along a" in result.plot(average="a").axes[0].get_xlabel()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--line", 0, 0, 0, 0, 0, 0], "same point"),
        (["--line", 0, 0, 1, 1], "two fractional points"),
    ],
)
@pytest.mark.slow
def test_a_bad_cut_is_refused(flags, cause, cli, tmp_path):
    layer()[1].save(tmp_path / "layer.h5")
    done = cli("export", tmp_path / "layer.h5", "-o", tmp_path / "out.csv", *flags)
    assert done.status == 2 and cause in done.err
