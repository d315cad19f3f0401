"""One run in a process of its own: `python -m` this, with a backend, an output and cases. It prints JSON."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.cli.main import main
from sable_hpc.io.store.results import Results

_COMPARED = "gap", "lieb", "vxc_norm", "total", "discontinuity", "misplaced"


def numbers(entry: Any, path: str) -> Iterator[tuple[str, float]]:
    if isinstance(entry, float) and path.rpartition("/")[2] in _COMPARED and "errors" not in path:
        yield path, entry
    for key, each in (
        entry.items() if isinstance(entry, dict) else enumerate(entry) if type(entry) is list else ()
    ):
        yield from numbers(each, f"{path}/{key}")


def in_hartree(results: Results, name: str) -> dict[str, float]:
    """The norm of v_xc grows with the cell, so it is compared as an rms."""
    root = results.basis.system.cell.volume**0.5
    return {k: x / root if k.endswith("vxc_norm") else x for k, x in numbers(results.summary(), name)}


if __name__ == "__main__":
    backend, output, *cases = sys.argv[1:]
    sizes, check = [], PlaneWaveBasis.check_memory

    def noting(basis: PlaneWaveBasis, ranks: int | None = None) -> None:
        sizes.append(basis.size_on(1).bytes)
        check(basis, ranks)

    PlaneWaveBasis.check_memory = noting
    if status := main(["batch" if cases[1:] else "run", *cases, "-o", output, "-q", "--backend", backend]):
        sys.exit(status)
    paths = sorted(Path(output).glob("*.h5")) if cases[1:] else [Path(output)]
    found = {"estimate": max(sizes), "numbers": {}}
    for place, path in enumerate(paths):
        found["numbers"] |= in_hartree(Results(path), str(place))
    if backend == "cupy":
        found["pool"] = sys.modules["cupy"].get_default_memory_pool().total_bytes()
    print(json.dumps(found))
