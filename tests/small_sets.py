"""Inputs that take a tenth of a second each, and what the tests of sets read back."""

import csv

import numpy as np

_SYSTEM = """basis = {{ n_bvk = 1, g_cut = 3 }}
inversion = {{ epsilon = {epsilon}{more} }}
{reference}
[system]
lattice = 3.0
electrons = 2
potential = {{ kind = "fourier", terms = [{{ m = 1, cos = {cos}, sin = 0.3 }}] }}
"""
FLAGS = "--g-cut", 3, "--epsilon", 1e-4, "--electrons", 2  # for a density


def written(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def model(path, number=0, epsilon=1e-4, more=""):
    """A case whose gap depends on `number`."""
    return written(path, _SYSTEM.format(epsilon=epsilon, more=more, reference="", cos=-1 - number / 10))


def template(path):
    """A case that reads the density.csv beside it."""
    reference = 'reference = { kind = "file", path = "density.csv" }'
    return written(path, _SYSTEM.format(epsilon=1e-3, more="", reference=reference, cos=-1))


def density(path, number=0):
    x = np.arange(12) / 4
    values = 2 / 3 + (0.2 + number / 30) * np.cos(2 * np.pi * x / 3)
    return written(path, "x,rho\n" + "".join(f"{a},{b:.10f}\n" for a, b in zip(x, values, strict=True)))


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8", newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def statuses(folder):
    return {name: row["status"] for name, row in summary(folder).items()}


def gaps(folder):
    return {name: float(row["gap"]) for name, row in summary(folder).items() if row["gap"]}


def times(folder):
    """Which tell a result that was kept, or only renamed, from one that was computed again."""
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*.h5")}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
