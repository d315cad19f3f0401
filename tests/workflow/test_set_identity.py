"""A set knows each piece of work by its content, and its rows come from its finished results."""

import errno
import json
import os
import shutil
from pathlib import Path

import h5py
import pytest
from small_sets import FLAGS, density, gaps, model, statuses, summary, template, times
from support import ROOT

import sable_hpc as sb
from sable_hpc.errors import Stopped
from sable_hpc.io import files
from sable_hpc.workflow import job
from sable_hpc.workflow.sweep import Sweep


@pytest.fixture
def batch(cli, tmp_path):
    return lambda *words, to="set": cli("batch", *words, "-o", tmp_path / to)


def alone(path):
    output = path.with_name("alone.h5")
    return pytest.approx(sb.run(path, output, force=True).inversions[-1].gap, abs=1e-9)


def exported(cli, folder):
    assert cli("export", folder, "-o", folder.with_name("all.h5"), "--for-fitting").status == 0
    with h5py.File(folder.with_name("all.h5")) as file:
        return {name: dict(group.attrs) for name, group in file.items()}


def test_links_to_one_template_are_each_their_own_work(batch, tmp_path):
    template(tmp_path / "template.toml")
    links = [
        density(tmp_path / name / "density.csv", i).with_name("case.toml") for i, name in enumerate("AB")
    ]
    for link in links:
        link.symlink_to(tmp_path / "template.toml")
    assert [batch(link).status for link in links] == [0, 0]
    found = {Path(row["input"]).parent.name: float(row["gap"]) for row in summary(tmp_path / "set").values()}
    assert found == {"A": alone(links[0]), "B": alone(links[1])} and abs(found["A"] - found["B"]) > 1e-3


def test_a_case_that_is_edited_while_it_runs_is_not_taken_for_done(batch, tmp_path, monkeypatch):
    case, execute = model(tmp_path / "a.toml"), job.Job.execute
    with monkeypatch.context() as patch:
        patch.setattr(job.Job, "execute", lambda *given: model(case, 3) and execute(*given))
        assert batch(case).status == 0
    assert batch(case).status == 3 and not gaps(tmp_path / "set")
    assert batch(case, "--force").status == 0 and gaps(tmp_path / "set") == {"a": alone(case)}


def test_a_stopped_rerun_of_a_sweep_takes_nothing_away(batch, cli, tmp_path, monkeypatch):
    case, folder = model(tmp_path / "a.toml", epsilon=[0.1, 1e-4]), tmp_path / "set"
    assert "the last of 2 (epsilon=0.0001)" in batch(case).err
    before, row = times(folder), summary(folder)["a"]
    assert (row["run"], row["runs"], row["sweep"]) == ("1", "2", "epsilon=0.0001") and "hartree" in row[
        "units"
    ]
    save = Sweep._invert

    def stop_after_one(*given):
        save(*given)
        raise Stopped

    monkeypatch.setattr(Sweep, "_invert", stop_after_one)
    assert batch(case, "--force").status == 75
    assert times(folder) == before and summary(folder)["a"] == row
    assert exported(cli, folder)["a"]["epsilon"] == 1e-4


def test_a_renamed_input_and_a_moved_set_cost_and_double_nothing(batch, cli, tmp_path):
    first, second = model(tmp_path / "a.toml"), model(tmp_path / "b.toml", 1)
    batch(first, second)
    before = times(tmp_path / "set")
    (tmp_path / "far").mkdir()
    moved = (tmp_path / "set").rename(tmp_path / "far" / "set")
    assert batch(first.rename(tmp_path / "c.toml"), second, to="far/set").status == 0
    assert times(moved) == {"c.h5": before["a.h5"], "b.h5": before["b.h5"]}
    assert list(exported(cli, moved)) == ["b", "c"]


def test_a_failed_repeat_leaves_the_finished_rows(batch, cli, tmp_path):
    inputs = [density(tmp_path / f"{name}.csv", number) for number, name in enumerate("ab")]
    assert batch(*inputs, *FLAGS).status == 0
    before = gaps(tmp_path / "set")
    inputs[1].unlink()
    assert batch(*inputs, *FLAGS[2:]).status == 3
    assert gaps(tmp_path / "set") == before and list(exported(cli, tmp_path / "set")) == ["a", "b"]


def test_a_full_disk_is_no_fault_of_the_inputs(batch, tmp_path, monkeypatch):
    publish = files.publish

    def until_full(source, target):
        if target.suffix == ".h5":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        publish(source, target)

    monkeypatch.setattr(files, "publish", until_full)
    done = batch(model(tmp_path / "a.toml"), model(tmp_path / "b.toml", 1))
    assert (
        done.status == 2 and "space" in done.err and set(statuses(tmp_path / "set").values()) == {"missing"}
    )


def test_any_name_gets_one_row(batch, cli, tmp_path):
    names = os.fsdecode(b"caf\xe9"), "two\rlines"
    assert batch(*(model(tmp_path / f"{name}.toml", i) for i, name in enumerate(names))).status == 0
    assert len((tmp_path / "set" / "summary.csv").read_text().splitlines()) == 3
    assert list(exported(cli, tmp_path / "set")) == list(gaps(tmp_path / "set")) == ["caf_", "two_lines"]


def test_a_grid_too_fine_for_fitting_is_refused_at_once(cli, tmp_path):
    output = tmp_path / "fit.npz"
    done = cli(
        "export", ROOT / "tests/formats/layer-format-4.h5", "-o", output, "--for-fitting", "--points", 2000
    )
    assert done.status == 2 and "--points 2000" in done.err and not output.exists()


def test_a_set_of_0_4_0_opens_exports_and_takes_new_inputs(batch, cli, tmp_path):
    shutil.copytree(ROOT / "tests" / "formats" / "set-0.4.0", tmp_path, dirs_exist_ok=True)
    folder, inputs = tmp_path / "set", tmp_path / "inputs"
    before, written = gaps(folder), times(folder)
    rows = json.loads(cli("show", folder, "--json").out)
    assert {row["name"]: row["gap"] for row in rows if row.get("gap")} == before
    assert list(exported(cli, folder)) == list(before) == ["density", "plain", "sweep"]
    assert batch(inputs / "plain.toml", inputs / "sweep.toml", model(inputs / "new.toml", 7)).status == 0
    assert (
        gaps(folder) == before | {"new": alone(inputs / "new.toml")}
        and times(folder).items() > written.items()
    )
