"""MPI between two hosts, which are network namespaces of this machine that share nothing but its disk."""

import os
import shutil
import signal
import subprocess
import time

import pytest
from support import COMMAND, FEATURES, launcher

import sable_hpc as sb

pytestmark = pytest.mark.mpi
ADDRESSES = "10.203.0.1", "10.203.0.2"
# It stands for ssh: it drops the options, and runs the command with the host's own name and shared memory.
ENTER = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
host=$1; shift
exec ip netns exec "$host" unshare -ui sh -c \
  "hostname $host; mount --bind HOSTS /etc/hosts; mount -t tmpfs tmpfs /dev/shm; $*"
"""


def ip(words):
    return subprocess.run(["ip", *words.split()], capture_output=True, text=True, check=True).stdout


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    """Their names, and a function that starts the command with one rank on each."""
    names, folder = [f"sable{os.getpid()}{letter}" for letter in "ab"], tmp_path_factory.mktemp("hosts")
    if (
        not shutil.which("ip")
        or subprocess.run(["ip", "netns", "add", names[0]], capture_output=True).returncode
    ):
        pytest.skip("needs iproute2, and the right to make network namespaces")
    ip(f"netns add {names[1]}")
    ip(f"-n {names[0]} link add eth0 type veth peer name eth0 netns {names[1]}")
    for name, address in zip(names, ADDRESSES, strict=True):
        for words in (f"addr add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
            ip(f"-n {name} {words}")
    lines = ["127.0.0.1 localhost", *map(" ".join, zip(ADDRESSES, names, strict=True))]
    (folder / "hosts").write_text("\n".join(lines) + "\n")
    (enter := folder / "enter").write_text(ENTER.replace("HOSTS", str(folder / "hosts")))
    enter.chmod(0o755)
    time.sleep(2)  # for the link to come up
    mpiexec, listed = launcher(2), ",".join(names)
    flags = f"-launcher ssh -launcher-exec {enter} -iface eth0 -hosts {listed}"
    if "HYDRA" not in subprocess.run([mpiexec[0], "--version"], capture_output=True, text=True).stdout:
        flags = f"--mca plm_rsh_agent {enter} --host {listed} --bind-to none"
    variables = {"UCX_TLS": "tcp,self", "FI_PROVIDER": "tcp", "OMPI_MCA_btl": "self,tcp"}
    variables |= {"OMPI_MCA_oob_tcp_if_include": "eth0", "OMPI_MCA_btl_tcp_if_include": "eth0"}

    def start(*words):
        command = [enter, names[0], *mpiexec, flags, *COMMAND, *map(str, words)]
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
        return subprocess.Popen(command, env=os.environ | variables, text=True, **pipes)

    yield names, start
    for name in names:
        kill_all_on(name)
        ip(f"netns delete {name}")


def kill_all_on(host):
    for process in ip(f"netns pids {host}").split():
        os.kill(int(process), signal.SIGKILL)


def numbers(results):
    return [each for run in results.inversions for each in (run.lieb, run.gap, run.distance)]


def sweep(folder, count):
    text = (FEATURES / "silicon.toml").read_text()
    epsilons = [10 ** (-2 - 2 * step / count) for step in range(count)]
    (path := folder / "sweep.toml").write_text(text.replace('"auto"', f"{epsilons}, tolerance = 1e-6"))
    return path


@pytest.mark.parametrize("layout", ["runs", "kpoints", "plane waves"])
def test_each_layout_agrees_with_one_rank(layout, hosts, tmp_path):
    case = FEATURES / "large-cell.toml" if layout == "plane waves" else sweep(tmp_path, 2)
    job = hosts[1](
        "run", case, "-o", tmp_path / "two.h5", "--distribute", "runs" if layout == "runs" else "kpoints"
    )
    errors = job.communicate(timeout=120)[1]
    assert job.returncode == 0, errors
    wanted = numbers(sb.run(case, tmp_path / "one.h5"))
    assert numbers(sb.load(tmp_path / "two.h5")) == pytest.approx(wanted, abs=2e-6)


def test_a_killed_host_ends_the_job_and_loses_no_finished_run(hosts, tmp_path):
    case, output = sweep(tmp_path, 24), tmp_path / "out.h5"
    job = hosts[1]("run", case, "-o", output, "--distribute", "kpoints")
    next(line for line in job.stderr if line.startswith("run 1 ("))
    kill_all_on(hosts[0][1])
    job.communicate(timeout=60)
    finished = numbers(sb.load(output))
    assert job.returncode != 0 and 2 * 3 <= len(finished) < 24 * 3
    assert numbers(sb.run(case, output))[: len(finished)] == finished
