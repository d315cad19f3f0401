"""Kills, signals, a full disk and a second job lose nothing. SABLE_HPC_KILLS sets the number of kills."""

import os
import random
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from support import CASES, COMMAND, assert_matches, execute, launcher, slow

import sable_hpc as sb

CASE = CASES / "confined.toml"
KILLS = int(os.environ.get("SABLE_HPC_KILLS", 4))
RANKS = [0, pytest.param(2, marks=pytest.mark.mpi)]


def start(case, output, ranks=0):
    words = [*launcher(ranks), *COMMAND, "run", str(case), "-o", str(output), "--checkpoint", "0"]
    return subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def wait_for(condition, job):
    deadline = time.monotonic() + 120
    while not condition() and job.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.002)


def family(job):
    with suppress(psutil.NoSuchProcess):
        return [*psutil.Process(job.pid).children(recursive=True), psutil.Process(job.pid)]
    return []


def finished_runs(output):
    """By their parameters, the time that each took, which tells a kept run from a repeated one."""
    if not output.exists():
        return {}
    results = sb.load(output)
    return {repr(run): result.seconds for run, result in zip(results.runs, results.inversions, strict=True)}


@pytest.mark.parametrize("ranks", RANKS)
def test_kills_at_random_moments_lose_no_finished_run(ranks, tmp_path):
    draw, kills, round_number = random.Random(ranks), 0, 0
    while kills < KILLS:
        output, kept = tmp_path / f"{round_number}.h5", {}
        lock, round_number = output.with_suffix(".h5.lock"), round_number + 1
        while True:
            lock.unlink(missing_ok=True)  # so that its return marks the start of the work
            job = start(CASE, output, ranks and draw.choice([2, 3]))
            wait_for(lock.exists, job)
            with suppress(subprocess.TimeoutExpired):
                job.wait(draw.uniform(0, 0.9) if kills < KILLS else 300)
            victims = family(job) if job.poll() is None else []
            for process in victims:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            reported = job.communicate()[1].count("): converged in")
            now = finished_runs(output)
            assert now.items() >= kept.items() and len(now) >= len(kept) + reported
            kept, kills = now, kills + bool(victims)
            if not victims:
                break
        assert job.returncode == 0
        assert_matches(sb.load(output).summary(), "confined")


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_stops_cleanly_and_another_rank_count_resumes(number, ranks, cli, tmp_path):
    case, output = CASES / "sheet.toml", tmp_path / "out.h5"
    # The last rank alone gets the signal, in the third iteration.
    script = f"""
import os, sys
from sable_hpc.cli import console, main
from sable_hpc.runtime.comm import launcher_rank
if launcher_rank() == {max(0, ranks - 1)}:
    console.Display.step = lambda _, step: step.iteration == 3 and os.kill(os.getpid(), {int(number)})
sys.exit(main.main(sys.argv[1:]))
"""
    done = execute("run", case, "-o", output, ranks=ranks, command=[sys.executable, "-c", script])
    assert "run the same command" in done.stderr and done.returncode == 75
    assert "missing: hartree-fock" in cli("show", output).out
    assert "resumes from its checkpoint" in cli("run", case, "-o", output).err
    assert_matches(sb.load(output).summary(), "sheet")
    assert [path.name for path in tmp_path.iterdir()] == ["out.h5"]


@pytest.mark.slow
def test_a_second_job_is_refused_but_a_dead_one_does_not_block(cli, tmp_path):
    output = tmp_path / "out.h5"
    case = CASES / "paper.toml"  # long enough to be caught at work
    job = start(case, output)
    wait_for(output.exists, job)
    job.send_signal(signal.SIGSTOP)
    second = cli("run", case, "-o", output, "--force")
    job.kill()
    job.communicate()
    assert second.status == 2 and "another job" in second.err
    assert cli("run", case, "-o", output).status == 0


@pytest.mark.parametrize("limit", [45_000, *slow(5_000, 300_000)])
def test_a_full_disk_loses_nothing(limit, cli, tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    output = tmp_path / "out.h5"
    done = execute(
        "run", CASE, "-o", output, preexec_fn=small_disk, environment={"PYTHONDONTWRITEBYTECODE": "1"}
    )
    assert done.returncode == 2 and "free some space" in done.stderr
    kept = finished_runs(output)
    assert len(kept) == done.stderr.count("): converged in")
    assert cli("run", CASE, "-o", output).status == 0
    assert finished_runs(output).items() >= kept.items()
    assert_matches(sb.load(output).summary(), "confined")
