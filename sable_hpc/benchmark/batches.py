"""The part of the benchmark that times `batch` against the number of its inputs."""

from pathlib import Path

import numpy as np

from sable_hpc.benchmark.measure import Cost, Rows, Setting
from sable_hpc.io import files

_CASE = """basis = {{ n_bvk = 1, e_cut = 5 }}
reference = {{ kind = "dft", functional = "pbe", stability = false }}
inversion = {{ epsilon = "auto" }}
[system]
lattice = [[0, 5.13, 5.13], [5.13, 0, 5.13], [5.13, 5.13, 0]]
atoms = [{{ element = "Si", position = [0, 0, 0] }}, {{ element = "Si", position = {position} }}]
pseudopotentials = "gth-pbe"
"""
# So little work that any cost of the set itself shows.
_MODEL = """basis = {{ n_bvk = 1, g_cut = 3 }}
inversion = {{ epsilon = 1e-4 }}
[system]
lattice = {lattice}
electrons = 2
potential = {{ kind = "fourier", terms = [{{ m = 1, cos = -1 }}] }}
"""
_COUNTS = 10, 100


def _cases(folder: Path) -> list[Path]:
    positions = np.random.default_rng(0).normal(0.25, 0.01, (max(_COUNTS), 3))
    paths = [folder / f"cell-{number}.toml" for number in range(len(positions))]
    for path, position in zip(paths, positions, strict=True):
        files.write_text(path, _CASE.format(position=position.tolist()))
    return paths


def _growth(costs: list[Cost]) -> str:
    few, many = costs
    return (
        f"{_COUNTS[1] / _COUNTS[0]:g} times the inputs take {many.seconds / few.seconds:.1f} times the time, "
        f"and {many.megabytes / few.megabytes:.2f} times the memory"
    )


def _small_models(setting: Setting) -> Rows:
    paths = [setting.scratch / f"model-{number}.toml" for number in range(max(_COUNTS))]
    for number, path in enumerate(paths):
        files.write_text(path, _MODEL.format(lattice=3 + number / 1000))
    costs = []
    for count in _COUNTS:
        words = "batch", *paths[:count], "-o", setting.scratch / f"models-{count}", "-q"
        costs.append(cost := setting.process("sable_hpc", *words, "--backend", setting.backend))
        yield f"`batch` of {count} small models", str(cost)
    yield "Growth of that batch", _growth(costs)


def batch(setting: Setting) -> Rows:
    yield from _small_models(setting)
    cases = _cases(setting.scratch)
    common = "-q", "--backend", setting.backend
    costs = []
    for count in _COUNTS:
        words = "batch", *cases[:count], "-o", setting.scratch / f"set-{count}", *common
        costs.append(cost := setting.process("sable_hpc", *words))
        yield f"`batch` of {count} displaced silicon cells", f"{cost}: {cost.seconds / count:.2f} s each"
    yield "Growth of that batch", _growth(costs)
    yield "The same again, with nothing left to do", str(setting.process("sable_hpc", *words))
    singles = [
        setting.process("sable_hpc", "run", each, "-o", each.with_suffix(".h5"), *common)
        for each in cases[: _COUNTS[0]]
    ]
    yield (
        f"The first {len(singles)} as single commands",
        f"{np.mean([each.seconds for each in singles]):.2f} s each",
    )
