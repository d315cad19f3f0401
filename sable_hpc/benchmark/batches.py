"""The part of the benchmark that times `batch` against the number of its inputs."""

from pathlib import Path

import numpy as np

from sable_hpc.benchmark.measure import Rows, Setting
from sable_hpc.io import files

_CASE = """basis = {{ n_bvk = 1, e_cut = 5 }}
reference = {{ kind = "dft", functional = "pbe", stability = false }}
inversion = {{ epsilon = "auto" }}
[system]
lattice = [[0, 5.13, 5.13], [5.13, 0, 5.13], [5.13, 5.13, 0]]
atoms = [{{ element = "Si", position = [0, 0, 0] }}, {{ element = "Si", position = {position} }}]
pseudopotentials = "gth-pbe"
"""
_COUNTS = 10, 100


def _cases(folder: Path) -> list[Path]:
    positions = np.random.default_rng(0).normal(0.25, 0.01, (max(_COUNTS), 3))
    paths = [folder / f"cell-{number}.toml" for number in range(len(positions))]
    for path, position in zip(paths, positions, strict=True):
        files.write_text(path, _CASE.format(position=position.tolist()))
    return paths


def batch(setting: Setting) -> Rows:
    cases = _cases(setting.scratch)
    common = "-q", "--backend", setting.backend
    for count in _COUNTS:
        words = "batch", *cases[:count], "-o", setting.scratch / f"set-{count}", *common
        cost = setting.process("sable_hpc", *words)
        yield f"`batch` of {count} displaced silicon cells", f"{cost}: {cost.seconds / count:.2f} s each"
    yield "The same again, with nothing left to do", str(setting.process("sable_hpc", *words))
    singles = [
        setting.process("sable_hpc", "run", each, "-o", each.with_suffix(".h5"), *common)
        for each in cases[: _COUNTS[0]]
    ]
    yield (
        f"The first {len(singles)} as single commands",
        f"{np.mean([each.seconds for each in singles]):.2f} s each",
    )
