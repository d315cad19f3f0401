"""No command or method replaces a file that it did not write, and each refreshes its own."""

import os
import shutil

import h5py
import numpy as np
import pytest
from small_sets import FLAGS, contents, density, model, written

import sable_hpc as sb
from sable_hpc.io.store import large_arrays


@pytest.fixture
def folder(cli, tmp_path, monkeypatch):
    """With density.csv, case.toml, and their results r.h5 and old.h5."""
    monkeypatch.chdir(tmp_path)
    assert cli("invert", density(tmp_path / "density.csv"), *FLAGS, "-o", "r.h5").status == 0
    assert cli("run", model(tmp_path / "case.toml"), "-o", "old.h5").status == 0
    return tmp_path


def test_plot_spares_the_input_that_has_a_figures_name(folder, cli):
    before = contents(folder)
    refused = cli("plot", "r.h5", "-o", ".")
    assert refused.status == 2 and "density.csv" in refused.err and contents(folder) == before
    assert [cli("plot", "r.h5", "-o", "figures").status for _ in range(2)] == [0, 0]
    written(folder / "figures" / "density.csv", "x,y\n1,2\n")
    assert cli("plot", "r.h5", "-o", "figures").status == 2


@pytest.mark.parametrize("name", ["old.h5", "case.toml", "v.pp", "density.csv"])
def test_export_replaces_no_result_case_or_input(name, folder, cli):
    before = contents(folder)
    refused = cli("export", "r.h5", "-o", name)
    assert refused.status == 2 and (".csv, .npz" in refused.err) == (name != "density.csv")
    with pytest.raises(sb.InputError):
        sb.load("r.h5").inversions[0].export(name)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["v.csv", "v.npz"])
def test_export_refreshes_its_own_and_replaces_another_only_by_force(name, folder, cli):
    assert cli("export", "old.h5", "-o", name).status == 0
    first = (folder / name).read_bytes()
    assert cli("export", "r.h5", "-o", name).status == 0 and (folder / name).read_bytes() != first
    written(folder / name, "the user's")
    assert cli("export", "r.h5", "-o", name).status == 2 and (folder / name).read_text() == "the user's"
    assert cli("export", "r.h5", "-o", name, "--force").status == 0


def test_an_export_to_which_the_user_has_added_is_theirs(folder, cli):
    assert cli("batch", "case.toml", "-o", "set").status == 0
    commands = ("export", "r.h5", "-o", "v.npz"), ("export", "set", "-o", "all.h5", "--for-fitting")
    assert [cli(*words).status for words in 2 * commands] == [0] * 4
    np.savez("v.npz", **dict(np.load("v.npz")), mine=1.0)
    with h5py.File("all.h5", "a") as file:
        file["case/mine"] = 1.0
    assert [cli(*words).status for words in commands] == [2, 2]


def test_an_export_that_became_an_input_is_spared(folder, cli):
    assert cli("export", "old.h5", "-o", "rho.csv").status == 0
    assert cli("invert", "rho.csv", "--column", "rho", *FLAGS, "-o", "again.h5").status == 0
    refused = cli("export", "again.h5", "-o", "rho.csv")
    assert refused.status == 2 and "an input of this result" in refused.err


def test_a_batch_spares_a_users_summary_and_its_export_a_result(folder, cli):
    written(folder / "summary.csv", "name,gap\nmine,1\n")
    before = contents(folder)
    assert cli("batch", "case.toml", "-o", ".").status == 2 and contents(folder) == before
    assert cli("batch", "case.toml", "-o", "set").status == 0
    assert cli("export", "set", "-o", "old.h5", "--for-fitting").status == 2
    assert contents(folder).items() > before.items()


def test_what_is_read_late_is_what_was_loaded(folder, monkeypatch):
    monkeypatch.setattr(large_arrays, "PIECE_BYTES", 10)
    healthy, overwritten = sb.load("old.h5"), sb.load("old.h5")
    early, late = overwritten.hartree_fock, sb.load("old.h5")
    os.chdir(folder.parent)
    assert healthy.inversions[0].orbitals.any()
    sb.run(model(folder / "other.toml", 3), folder / "b.h5")
    shutil.copyfile(folder / "b.h5", folder / "old.h5")
    for read in (lambda: early.orbitals, lambda: late.inversions[0].orbitals):
        with pytest.raises(sb.InputError, match="has changed since it was loaded"):
            read()
