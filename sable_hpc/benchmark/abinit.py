"""ABINIT as a peer for RPA: its input for silicon, and the numbers that it prints."""

import re
import shutil
from pathlib import Path

from sable_hpc.benchmark.espresso import ONE_CORE
from sable_hpc.benchmark.measure import Cost, Unavailable, measured

TABLES = Path("/usr/share/abinit/psp")  # of Debian's abinit-data


def silicon_input(mesh: int, e_cut: float, response_cut: float, bands: int, frequencies: int) -> str:
    """LDA, all the `bands`, and then E_c as the third data set. Its pseudopotential is our "gth-lda"."""
    return f"""acell 3*10.26 rprim 0 .5 .5 .5 0 .5 .5 .5 0 natom 2 ntypat 1 typat 1 1 znucl 14 xred 3*0 3*0.25
pp_dirpath "{TABLES}" pseudos "14si.4.hgh" ixc 7 ecut {e_cut} nstep 60
ngkpt 3*{mesh} nshiftk 1 shiftk 0 0 0 istwfk *1
ecuteps {response_cut} ecutwfn {e_cut} inclvkb 2 nband {bands} nfreqim {frequencies}
ndtset 3
nband1 6 tolvrs1 1e-14
iscf2 -2 getden2 1 tolwfr2 1e-12 nbdbuf2 0
optdriver3 3 getwfk3 2 gwrpacorr3 1 gwcalctyp3 1
"""


def run_abinit(text: str, folder: Path) -> tuple[str, Cost]:
    """Its main output, and what it took."""
    if shutil.which("abinit") is None or not TABLES.is_dir():
        raise Unavailable("it needs Debian's packages abinit and abinit-data")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "run.abi").write_text(text)
    cost = measured(["abinit", "run.abi"], folder=folder, variables=ONE_CORE)
    return (folder / "run.abo").read_text(errors="replace"), cost


def correlation_energy(output: str) -> float:
    return float(re.findall(r"RPA energy \[Ha\] :\s*(\S+)", output)[0])
