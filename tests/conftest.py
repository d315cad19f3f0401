import os
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("support")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, and returns its status and its output."""
    from sable_hpc.cli.main import main

    def call(*words):
        handlers = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)}
        try:
            status = main([str(word) for word in words])
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        out, err = capsys.readouterr()
        assert "Traceback" not in err, err
        return SimpleNamespace(status=status, out=out, err=err)

    return call


@pytest.fixture
def device(monkeypatch):
    """The stand-in for CuPy."""
    from support import load_standin

    monkeypatch.setitem(sys.modules, "cupy", load_standin())
    yield sys.modules["cupy"]
    sys.modules.pop("cupyx.scipy.linalg", None)


@pytest.fixture
def dmrg():
    """The folder of DMRG densities from pedersor/DFT_1d (Apache-2.0), which is not part of this project."""
    if not os.environ.get("SABLE_HPC_DATA"):
        pytest.skip("set SABLE_HPC_DATA to the folder of DMRG densities")
    return Path(os.environ["SABLE_HPC_DATA"])


@pytest.fixture(scope="session")
def solids():
    """The folder of pseudopotentials and Monte Carlo densities, which is not part of this project."""
    if not os.environ.get("SABLE_HPC_SOLIDS"):
        pytest.skip("set SABLE_HPC_SOLIDS to the folder with pseudos/ and qmc/")
    return Path(os.environ["SABLE_HPC_SOLIDS"])
