"""An embedding as a job: its refusals, its file and its exports, and the device, ranks, stops and batches."""

import csv
import json
import pickle
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from support import FEATURES, execute

import sable_hpc as sb
from sable_hpc.errors import Stopped

CASE = FEATURES / "other" / "embedding.toml"
_FOLDER = tempfile.TemporaryDirectory()


@cache
def finished():
    return sb.run(CASE, Path(_FOLDER.name, "out.h5"), backend="numpy")


def assert_is_the_same(found):
    expected = finished().embedding
    assert found.converged and np.asarray(found.v_emb) == pytest.approx(np.asarray(expected.v_emb), abs=1e-3)
    assert found.misplaced == pytest.approx(expected.misplaced, rel=0.01)
    assert found.v_emb_error == pytest.approx(expected.v_emb_error, rel=0.1)


def edited(folder, *changes, name="case.toml"):
    text = CASE.read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[[1, 3]]", "[[0, 1]]", "the 3 atoms count from 1 to 3"),
        ("[[1, 3]]", "[[1, 3], [3]]", "names atom 3 as does fragment 1"),
        ("[[1, 3]]", "[[1, 2, 3]]", "nothing is left"),
        ("[[1, 3]]", "[[1], []]", "fragment 2 has no atoms"),
        ("[[1, 3]]", "[[1, 3]], charges = -4", "fragment 2 would have 0 electrons"),
        ("[[1, 3]]", "[[1, 3], [2]], charges = [1, 1]", "charges sum to 2, but the whole has 0"),
        ("[[1, 3]]", "[[1, 3]], moments = 2", "moments need a calculation with spin"),
        ('kind = "dft",', 'kind = "dft", functional = "pbe0",', "pbe0"),
        ("[system]", "[inversion]\n[system]", "make two cases"),
    ],
)
def test_an_impossible_embedding_is_refused_before_any_work(old, new, cause, cli, tmp_path):
    done = cli("run", edited(tmp_path, (old, new)), "-o", tmp_path / "out.h5")
    assert done.status == 2 and cause in done.err and not (tmp_path / "out.h5").exists()


def test_show_leads_with_the_misfit_and_the_fragments(cli):
    result, path = finished().embedding, finished().path
    lines = cli("show", path).out.splitlines()
    assert lines[0].startswith(f"{result.misplaced:.3%} of the electrons are misplaced")
    assert lines[3].split()[:4] == ["1", "8", "0", f"{result.fragments[0].energy:.6f}"] and lines[3].endswith(
        "1 3"
    )
    summary = json.loads(cli("show", path, "--json").out)["embedding"]
    assert [each["atoms"] for each in summary["fragments"]] == [[1, 3], [2]]
    assert summary["v_emb_error"] == result.v_emb_error > 0


def test_the_arrays_add_up_and_survive_a_pickle_and_a_file(cli, tmp_path):
    pickle.loads(pickle.dumps(finished().embedding)).save(tmp_path / "copy.h5")
    for _ in range(2):  # it may replace its own export
        assert cli("export", tmp_path / "copy.h5", "-o", tmp_path / "v.npz").status == 0
    file, result = np.load(tmp_path / "v.npz"), finished().embedding
    assert (
        file["rho_fragments"].shape == (2, 1, len(file["m"]))
        and (file["v_emb"][0] == result.v_emb.coefficients).all()
    )
    misfit = result.v_emb.space.field((file["rho_fragments"].sum(axis=0) - file["rho_ref"])[0])
    assert np.abs(np.asarray(misfit)).mean() / result.reference.mean == pytest.approx(result.misplaced)
    assert (file["v_emb_band"][0] == result.v_emb_band.sample()[1]).all()
    (tmp_path / "mine.xyz").write_text("1\nmine\nH 0 0 0\n")
    assert cli("export", finished().path, "-o", tmp_path / "mine.xyz").status == 2


def test_the_matrix_of_a_cluster_across_the_edge(cli, tmp_path, caplog):
    gto, dft = (pytest.importorskip(f"pyscf.{each}") for each in ("gto", "dft"))
    result = finished().embedding
    (_, first), (_, last) = cluster = result.cluster()
    assert np.subtract(last, first) == pytest.approx([0, 1.1, -3.96])
    shells = {"Si": [[0, [0.1, 1.0]], [1, [0.4, 1.0]], [2, [0.5, 1.0]]]}
    mol = gto.M(atom=cluster, unit="bohr", basis=shells, verbose=0)
    matrix, grid = result.matrix(mol), dft.gen_grid.Grids(mol).set(level=4).build()
    values = mol.eval_gto("GTOval", grid.coords)
    assert matrix == pytest.approx(values.T * (grid.weights * result.v_emb(grid.coords)) @ values, abs=2e-5)

    change = result.v_emb.space.field(result.error_changes[-1, 0])
    of_last = abs(grid.weights @ (values[:, 0] ** 2 * change(grid.coords)))
    assert 1.64 * of_last < result.energy_error(mol, np.diag(np.eye(mol.nao)[0])) < result.v_emb_error

    result.export(tmp_path / "v.molpro", mol=mol)
    rows = (tmp_path / "v.molpro").read_text().splitlines()[2:-1]
    theirs = np.array("".join(rows).split(",")[:-1], float).reshape(matrix.shape)
    names = "s", "px", "py", "pz", "dz^2", "dxy", "dxz", "dx2-y2", "dyz"  # as Molpro orders them
    labels = [(atom, shell[1:] + part) for atom, _, shell, part in mol.ao_labels(fmt=False)]
    order = [labels.index((atom, name)) for atom in range(2) for name in names]
    assert theirs == pytest.approx(matrix[np.ix_(order, order)], abs=1e-11)

    caplog.clear()
    result.matrix(mol.set_geom_(np.array([first, np.add(last, [0, 0, 11])]), unit="bohr"))
    assert "tears the molecule apart" in caplog.text


@pytest.mark.slow
def test_the_figure_and_the_files_of_the_command(cli, tmp_path):
    pytest.importorskip("pyscf")
    path = finished().path
    assert cli("plot", path, "-o", tmp_path).status == 0
    assert {"v_emb", "misfit"} <= {
        row["curve"] for row in csv.DictReader((tmp_path / "embedding.csv").open())
    }
    assert (tmp_path / "embedding.txt").read_text().count("misplaced") == 1
    for name, *flags in (
        ["c.xyz"],
        ["v.cube"],
        ["v.csv", "--average", "c"],
        ["v.molpro", "--basis", "sto-3g"],
    ) * 2:
        assert cli("export", path, "-o", tmp_path / name, *flags).status == 0
    for name, *flags in (["a.txt"], ["b.txt", "--molecule", tmp_path / "c.xyz"]):
        assert cli("export", path, "-o", tmp_path / name, "--basis", "sto-3g", *flags).status == 0
    assert np.loadtxt(tmp_path / "a.txt") == pytest.approx(np.loadtxt(tmp_path / "b.txt"), abs=1e-7)
    assert "needs the orbitals" in cli("export", path, "-o", tmp_path / "w.molpro").err


@pytest.mark.slow
def test_on_the_standin(device, tmp_path):
    assert_is_the_same(sb.run(CASE, tmp_path / "out.h5", backend="cupy").embedding)


@pytest.mark.slow
def test_a_stopped_job_goes_on_from_its_last_step(tmp_path):
    steps = []

    def stop(step):
        steps.extend([step] * (step.solver == "embedding"))
        if len(steps) == finished().embedding.iterations - 2:
            raise Stopped

    with pytest.raises(Stopped):
        sb.run(CASE, tmp_path / "out.h5", callback=stop)
    assert sb.load(tmp_path / "out.h5").summary()["missing"] == ["embedding"]
    found = sb.run(CASE, tmp_path / "out.h5").embedding
    assert_is_the_same(found)
    assert found.iterations < finished().embedding.iterations - 2


@pytest.mark.slow
def test_a_batch_embeds_ground_states_of_ours(cli, tmp_path):
    flags = "--fragment", 1, 3, "--epsilon", 1e-3, "--tolerance", 0.003
    assert cli("batch", finished().path, *flags, "-o", tmp_path / "set").status == 0
    assert_is_the_same(found := sb.load(tmp_path / "set" / "out.h5").embedding)
    (row,) = csv.DictReader((tmp_path / "set" / "summary.csv").open())
    assert float(row["misplaced"]) == found.misplaced
    assert list(map(float, row["fragment_energies"].split("|"))) == [each.energy for each in found.fragments]
    assert (
        "--guide is for an inversion"
        in cli("batch", finished().path, *flags, "--guide", "lda", "-o", tmp_path).err
    )


@pytest.mark.mpi
def test_over_ranks(tmp_path):
    done = execute("run", CASE, "-o", tmp_path / "out.h5", ranks=2)
    assert done.returncode == 0, done.stderr
    assert_is_the_same(sb.load(tmp_path / "out.h5").embedding)
