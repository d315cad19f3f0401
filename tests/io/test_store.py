"""Result files that released versions wrote, from cases with no symmetry. Never regenerate them."""

import json
import shutil

import numpy as np
import pytest
from support import CASES, FEATURES, ROOT, assert_matches, slow

import sable_hpc as sb

FORMATS = ROOT / "tests" / "formats"
EXPECTED = json.loads((FORMATS / "format-1.json").read_text())  # as the release itself read them


def assert_same_fields(results, name, tolerance):
    expected, last = EXPECTED[name], results.inversions[-1]
    for field, values in expected["fields"].items():
        assert getattr(last, field)(expected["points"]) == pytest.approx(values, abs=tolerance, rel=0), field
    assert last.bands == pytest.approx(np.array(expected["levels"]), abs=tolerance, rel=0)
    sizes = {str(m.tolist()): abs(c) for m, c in zip(results.basis.m, last.orbitals[-1, 0], strict=True)}
    for m, size in expected["first_orbital"].items():
        assert sizes[m] == pytest.approx(size, abs=tolerance)


def assert_same_by_spin(last, expected):
    for field, values in expected["fields"].items():
        found = np.array([each(expected["points"]) for each in last.by_spin(field)])
        assert found == pytest.approx(np.array(values), abs=1e-12, rel=0)
    assert last.bands[:, 0] == pytest.approx(expected["levels"], abs=1e-12, rel=0)


@pytest.mark.parametrize("name", ["line", "sheet", "solid"])
def test_format_1_opens_with_the_same_fields(name, cli, tmp_path):
    path = FORMATS / f"{name}-format-1.h5"
    assert_same_fields(sb.load(path), name, 1e-12)
    assert cli("show", path).status == cli("export", path, "-o", tmp_path / "f.csv").status == 0


@pytest.mark.parametrize("name", ["line", "sheet", "solid"])
def test_a_case_gives_the_numbers_that_it_gave(name, tmp_path):
    assert_same_fields(sb.run(FORMATS / f"{name}.toml", tmp_path / "out.h5"), name, 1e-6)


def test_format_2_opens_with_its_atoms_and_both_spins():
    expected = json.loads((FORMATS / "format-2.json").read_text())
    (result,) = sb.load(FORMATS / "magnet-format-2.h5").inversions
    found = np.array([field(expected["points"]) for field in result.by_spin("v_xc")])
    assert found == pytest.approx(np.array(expected["v_xc"]), abs=1e-12, rel=0)
    assert result.bands[:, 0] == pytest.approx(expected["lowest_levels"], abs=1e-12, rel=0)
    assert len(result.basis.system.atoms) == 2 and result.moment == pytest.approx(2)


@pytest.mark.parametrize("name", ["crystal", "sheet"])
def test_format_2_without_symmetry_opens_with_the_same_fields(name, cli, tmp_path):
    expected, path = (
        json.loads((FORMATS / "format-2-without-symmetry.json").read_text())[name],
        FORMATS / f"{name}-format-2.h5",
    )
    last = sb.load(path).inversions[-1]
    assert_same_by_spin(last, expected)
    assert last.energy.total == pytest.approx(expected["energy"], abs=1e-12, rel=0)
    point = [0.1, 0.2, 0.3][: last.basis.system.dimension]
    assert sb.bands(last, path=[point], points=1).energies[0, :2] == pytest.approx(
        expected["off_the_mesh"], abs=1e-8
    )
    assert (
        cli("export", path, "-o", tmp_path / "f.npz").status == cli("plot", path, "-o", tmp_path).status == 0
    )


@pytest.mark.parametrize(("name", "number"), [("crystal", 3), ("sheet", 3), ("sheet", 4), ("layer", 4)])
def test_later_formats_open_with_their_band(name, number, cli, tmp_path):
    expected, path = (
        json.loads((FORMATS / f"format-{number}.json").read_text())[name],
        FORMATS / f"{name}-format-{number}.h5",
    )
    last = sb.load(path).inversions[-1]
    assert_same_by_spin(last, expected)
    assert cli("show", path).status == cli("export", path, "-o", tmp_path / "f.npz").status == 0


@pytest.mark.parametrize("length", [2000, *slow(8)])
@pytest.mark.slow
def test_a_damaged_file_gives_the_same_export_or_none(length, cli, tmp_path):
    path, export = tmp_path / "out.h5", tmp_path / "out.npz"
    sb.run(FEATURES / "radical.toml", path)
    data, refused = path.read_bytes(), 0
    assert cli("export", path, "-o", export).status == 0
    expected = dict(np.load(export))
    for place in np.linspace(0, len(data) - length, 100).astype(int):
        path.write_bytes(data[:place] + bytes(length) + data[place + length :])
        done = cli("export", path, "-o", export)
        if done.status == 0:
            assert all(np.array_equal(values, expected[name]) for name, values in np.load(export).items())
        else:
            refused += 1
            assert done.status == 2 and "damaged" in done.err and cli("show", path).status == 2
    assert refused > 50


def test_format_1_counts_as_finished(cli, tmp_path):
    output = shutil.copy(FORMATS / "ring-format-1.h5", tmp_path / "out.h5")
    assert_matches(sb.load(output).summary(), "ring")
    assert "2 of 2 inversions are done" in cli("run", CASES / "ring.toml", "-o", output).err


@pytest.mark.parametrize(("name", "done"), [("stopped", 2), ("checkpoint", 0)])
def test_a_stopped_file_of_another_release_opens_and_is_left_alone(name, done, cli, tmp_path):
    output = shutil.copy(FORMATS / f"{name}-format-1.h5", tmp_path / "out.h5")
    refused = cli("run", FORMATS / "stopped.toml", "-o", output)
    assert refused.status == 2 and "another release, 0.1.0" in refused.err and "--force" in refused.err
    assert output.read_bytes() == (FORMATS / f"{name}-format-1.h5").read_bytes()
    assert [run.converged for run in sb.load(output).inversions] == [True] * done
    assert cli("run", FORMATS / "stopped.toml", "-o", output, "--force").status == 0
    assert_same_fields(sb.load(output), "stopped", 1e-6)
