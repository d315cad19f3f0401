"""Stopping in time, keeping what is done, and the quirks of clusters."""

import errno
import fcntl
import resource
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support import CASES, FAULTS, FEATURES, ROOT, execute

import sable_hpc as sb
from sable_hpc.basis import settings
from sable_hpc.errors import Stopped
from sable_hpc.runtime.backend import CupyBackend, select_backend
from sable_hpc.runtime.comm import Communicator

RING = CASES / "ring.toml"


def test_a_signal_ends_an_iteration_that_would_never_end(tmp_path):
    script = """
import os, sys
from sable_hpc.cli import main
from sable_hpc.dual.newton import Newton
def endless(*_):
    os.kill(os.getpid(), 15)
    while True:
        pass
Newton.direction, main._GRACE_SECONDS = endless, 0.2
main.main(sys.argv[1:])
"""
    done = execute("run", RING, "-o", tmp_path / "out.h5", command=[sys.executable, "-c", script])
    assert done.returncode == 75 and sb.load(tmp_path / "out.h5").hartree_fock.converged


@pytest.mark.parametrize("name", ["radical", "silicon"])
def test_a_stopped_choice_of_epsilon_keeps_its_steps(name, tmp_path):
    case, steps = FEATURES / f"{name}.toml", []
    whole = sb.run(case, tmp_path / "whole.h5").inversions[0]

    def stop_late(step):
        steps.extend([step] * step.solver.startswith("run"))
        if len(steps) > 0.6 * whole.iterations:
            raise Stopped

    with pytest.raises(Stopped):
        sb.run(case, tmp_path / "out.h5", callback=stop_late)
    resumed = sb.run(case, tmp_path / "out.h5").inversions[0]
    assert resumed.iterations < 0.8 * whole.iterations and resumed.epsilon == whole.epsilon
    assert resumed.vxc_norm == pytest.approx(whole.vxc_norm, rel=1e-4)


def test_a_longer_sweep_runs_only_what_is_new(cli, tmp_path):
    case, output = tmp_path / "case.toml", tmp_path / "out.h5"
    before = {run.epsilon: run.seconds for run in sb.run(RING, output).inversions}
    case.write_text(RING.read_text().replace("[1, 0.05]", "[1, 0.3, 0.05]"))
    assert cli("run", case, "-o", output).err.count("): converged in") == 1
    after = {run.epsilon: run.seconds for run in sb.load(output).inversions}
    assert list(after) == [1, 0.3, 0.05] and after.items() >= before.items()
    assert "finished runs that this one lacks" in cli("run", RING, "-o", output).err
    case.write_text(case.read_text().replace("g_cut = 4", "g_cut = 5"))
    assert "another case" in cli("run", case, "-o", output).err


def test_an_unfinished_file_does_not_resume_under_other_defaults(cli, monkeypatch, tmp_path):
    assert cli("run", RING, "-o", tmp_path / "out.h5", "--task", "1/2").status == 0
    monkeypatch.setattr(settings, "OF_MODELS", replace(settings.OF_MODELS, tolerance=1e-5))
    assert "other defaults" in cli("run", RING, "-o", tmp_path / "out.h5").err


def test_a_file_that_h5py_has_open_loads(tmp_path):
    sb.run(RING, tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5"):
        assert len(sb.load(tmp_path / "out.h5").inversions) == 2


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_a_file_system_without_locks_gets_a_warning(number, cli, monkeypatch, tmp_path):
    def refuse(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    (tmp_path / "out.h5.lock").write_text("of a dead job")
    done = cli("run", RING, "-o", tmp_path / "out.h5")
    assert done.status == 0 and "has no locks" in done.err


def test_one_task_of_a_farm_can_run_alone(tmp_path):
    words, farm = ("run", RING, "-o", tmp_path / "out.h5"), {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "2"}
    assert "--alone" in execute(*words, environment=farm | {"SLURM_PROCID": "0"}).stderr
    done = execute(*words, "--alone", environment=farm)
    assert done.returncode == 0 and "Hartree-Fock: converged" in done.stdout


def test_the_memory_check_heeds_ulimit(tmp_path):
    (tmp_path / "case.toml").write_text(
        RING.read_text().replace("g_cut = 4", "g_cut = 900").replace("n_bvk = 3", "n_bvk = 401")
    )
    done = execute(
        "run",
        tmp_path / "case.toml",
        "-o",
        tmp_path / "out.h5",
        "--backend",
        "numpy",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (1500 * 2**20,) * 2),
    )
    assert done.returncode == 2 and "ulimit -v" in done.stderr


@pytest.mark.mpi
def test_ranks_share_a_gpus_memory_only_if_it_is_the_same_gpu():
    """SLURM may show each rank its own GPU as number 0."""
    script = """import os
from mpi4py import MPI
from sable_hpc.runtime.backend import select_backend
from sable_hpc.runtime.comm import MpiCommunicator
os.environ["STANDIN_BUS"] = str(MPI.COMM_WORLD.rank // 2)
comm = MpiCommunicator(MPI.COMM_WORLD)
free = comm.gather(select_backend("cupy", comm).memory(comm)[0])
assert free == [2**32, 2**32, 2**33], free
"""
    environment = {"PYTHONPATH": str(ROOT / "tests" / "standin"), "CUDA_VISIBLE_DEVICES": "0"}
    done = execute(command=[sys.executable, "-c", script], ranks=3, environment=environment)
    assert done.returncode == 0, done.stderr


def test_auto_falls_back_when_the_gpu_lacks_its_libraries(device):
    def missing(*_, **__):
        raise ImportError("libcufft.so.11: cannot open shared object file")

    device.fft.fft = missing
    backend = select_backend("auto", Communicator()).suited(1e9)
    assert backend.name == "numpy" and "libcufft" in backend.description


def test_a_silent_failure_of_cholesky_is_caught(device):
    backend, factor = CupyBackend(0), device.linalg.cholesky
    device.linalg.cholesky = lambda matrices: 2 * factor(matrices)
    with pytest.raises(np.linalg.LinAlgError):
        backend.inverse_cholesky(backend.to_device(np.eye(3)[None]))


@pytest.mark.mpi
def test_an_exception_on_one_rank_ends_them_all():
    done = execute(command=[sys.executable, FAULTS / "one-rank-fails.py"], ranks=2)
    assert done.returncode != 0 and "the log's disk is full" in done.stderr
