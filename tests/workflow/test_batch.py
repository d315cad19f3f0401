"""Many inputs in one command: shared, resumed, summed up, scored and exported."""

import csv
import json
import signal
import sys

import h5py
import numpy as np
import pytest
from crystals import LOPSIDED
from support import ROOT, execute

import sable_hpc as sb

CASE = """
basis = {{ e_cut = 2.5 }}
reference = {{ kind = "dft", functional = "pbe", stability = false }}
inversion = {{ epsilon = 1e-5{more} }}
[system]
lattice = {lattice}
atoms = [{{ element = "Si", position = [0, 0, 0] }}, {{ element = "Si", position = [{place}, 0.24, 0.22] }}]
pseudopotentials = "gth-lda"
"""


def case(path, place=0.27, more=""):
    path.parent.mkdir(exist_ok=True)
    path.write_text(CASE.format(lattice=LOPSIDED.tolist(), place=place, more=more))
    return path


def cases(folder, count):
    return [case(folder / f"si-{number}.toml", 0.25 + number / 100) for number in range(count)]


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def statuses(folder):
    return {name: row["status"] for name, row in summary(folder).items()}


def times(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*.h5")}


@pytest.mark.slow
def test_bad_inputs_stop_nothing_and_later_ones_are_added(cli, tmp_path):
    good, output = cases(tmp_path, 2), tmp_path / "set"
    (tmp_path / "=cut.cube").write_text("title\n")
    bad = [
        tmp_path / "=cut.cube",
        tmp_path / "absent.save",
        case(tmp_path / "slow.toml", more=", max_iterations = 1"),
    ]
    done = cli("batch", bad[0], good[0], *bad[1:], "-o", output)
    expected = {"'=cut": "refused", "absent": "refused", "si-0": "converged", "slow": "not converged"}
    assert done.status == 3 and statuses(output) == expected
    assert "max_iterations" in summary(output)["slow"]["message"] and "cut off" in done.err
    before = times(output)
    assert cli("batch", *good, "-o", output).status == 0
    assert times(output).items() > before.items() and statuses(output) == expected | {"si-1": "converged"}
    alone = sb.run(good[1], tmp_path / "alone.h5").inversions[0]
    assert float(summary(output)["si-1"]["xc"]) == pytest.approx(alone.decomposition.xc, abs=1e-8)

    case(good[0], 0.3)
    assert cli("batch", *good, "-o", output).status == 3 and times(output)["si-0.h5"] == before["si-0.h5"]
    assert "--force" in summary(output)["si-0"]["message"] and "2 converged" not in cli("show", output).out


def test_inputs_of_one_name_are_told_apart_and_tasks_share_them(cli, tmp_path):
    inputs = [case(tmp_path / "a" / "pw.toml", 0.26), case(tmp_path / "b" / "pw.toml", 0.27)]
    output = tmp_path / "set"
    assert cli("batch", *inputs, "-o", output, "--task", "2/2").status == 0
    assert statuses(output) == {"a-pw": "missing", "b-pw": "converged"}
    assert cli("batch", *inputs, "-o", output, "--task", "1/2").status == 0
    assert cli("batch", inputs[0], "-o", output).status == 0
    assert statuses(output) == {"a-pw": "converged", "b-pw": "converged"}


def test_densities_take_the_flags_of_invert(cli, tmp_path):
    state = sb.run(case(tmp_path / "si.toml"), tmp_path / "si.h5").ground_state
    state.export(tmp_path / "rho.cube")
    flags = (
        "--pseudopotentials",
        "gth-lda",
        "--n-bvk",
        1,
        "--e-cut",
        2.5,
        "--epsilon",
        1e-5,
        "-o",
        tmp_path / "set",
    )
    assert cli("batch", tmp_path / "rho.cube", *flags, f"--total-energy={state.energy.total}").status == 0
    assert float(summary(tmp_path / "set")["rho"]["xc"]) == pytest.approx(state.energy.xc, abs=1e-4)
    assert (
        cli("batch", tmp_path / "rho.cube", tmp_path / "other.cube", *flags, "--total-energy=-7").status == 2
    )


@pytest.mark.slow
def test_a_set_is_exported_and_scored_whole(cli, tmp_path):
    output = tmp_path / "set"
    cli("batch", *cases(tmp_path, 2), tmp_path / "absent.toml", "-o", output)
    done = cli("export", output, "-o", tmp_path / "train.h5", "--for-fitting")
    assert done.status == 0 and "absent" in done.err
    results = {name: sb.load(output / f"{name}.h5") for name in ("si-0", "si-1")}
    with h5py.File(tmp_path / "train.h5") as file:
        assert list(file) == list(results) and list(file.attrs["left_out"]) == ["absent"]
        for name, group in file.items():
            assert list(group["elements"].asstr()) == ["Si", "Si"]
            assert group["positions"][:] == pytest.approx(results[name].basis.system.positions)
            assert group["energy_xc"][()] == pytest.approx(results[name].ground_state.energy.xc, abs=1e-4)
            assert group["weights"][:] @ group["rho"][:] == pytest.approx(8)
    assert cli("export", output, "-o", output / "si-0.h5", "--for-fitting").status == 2
    (row,) = json.loads(cli("score", output, "lda", "--json").out).values()
    singles = [sb.score(each.inversions[0], ["lda"])["lda"].density_driven for each in results.values()]
    assert row["density_driven"] == pytest.approx(np.mean(singles) / 2) and list(row["structures"]) == list(
        results
    )
    assert "per atom" in cli("score", output, "lda").out


@pytest.mark.parametrize(
    ("ranks", "flags"),
    [
        pytest.param(0, "", marks=pytest.mark.slow),
        pytest.param(2, "", marks=pytest.mark.mpi),
        pytest.param(3, "--groups 2 --backend cupy", marks=pytest.mark.mpi),
    ],
)
def test_a_killed_batch_resumes(ranks, flags, tmp_path):
    script = """
import os, sys
from sable_hpc.cli import main
from sable_hpc.io.store import sets
sets.ResultSet.publish = lambda *_: os.kill(os.getpid(), 9)
main.main(sys.argv[1:])
"""
    words = "batch", *cases(tmp_path, 4), "-o", tmp_path / "set", *flags.split()
    environment = {"PYTHONPATH": str(ROOT / "tests" / "standin")} if "cupy" in flags else {}
    killed = execute(*words, ranks=ranks, command=[sys.executable, "-c", script], environment=environment)
    assert killed.returncode == -signal.SIGKILL or (ranks and killed.returncode)
    assert set(statuses(tmp_path / "set").values()) == {"missing"}
    before = {path.stat().st_mtime_ns for path in tmp_path.glob("set/.inputs/*.h5")}
    done = execute(*words, ranks=ranks, environment=environment)
    assert done.returncode == 0, done.stderr
    assert list(statuses(tmp_path / "set").values()) == ["converged"] * 4
    assert before & set(times(tmp_path / "set").values()) and not list(tmp_path.glob("set/.inputs/queue*"))


@pytest.mark.second_device
def test_a_batch_on_a_second_device_library_has_numpys_gaps(tmp_path):
    inputs, environment = cases(tmp_path, 2), {"PYTHONPATH": str(ROOT / "tests" / "second_device")}
    gaps = []
    for backend in ("numpy", "cupy"):
        done = execute(
            "batch", *inputs, "-o", tmp_path / backend, "--backend", backend, environment=environment
        )
        assert done.returncode == 0, done.stderr
        gaps.append([sb.load(path).inversions[0].gap for path in sorted((tmp_path / backend).glob("*.h5"))])
    assert len(gaps[0]) == 2 and gaps[1] == pytest.approx(gaps[0], abs=1e-5)
