"""The density in CASINO's `expval.data`.

It holds ρ(G) = ⟨Σ exp(+iG·r)⟩ per primitive cell, so ρ(r) = Σ ρ(G) exp(-iG·r) / Ω.
"""

import re

import numpy as np

from sable_hpc.basis.sizes import MAX_GRID_POINTS
from sable_hpc.errors import InputError
from sable_hpc.io.fields.monte_carlo import magnetisation_if_real
from sable_hpc.io.text import numbers_in
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.samples import Samples, on_grid


def is_casino(text: str) -> bool:
    return re.search(r"^\s*START (EXPVAL|HEADER)\s*$", text[:20000], re.MULTILINE) is not None


def _between(text: str, name: str) -> str | None:
    start = re.search(rf"^[ \t]*START {name}\s*$", text, re.MULTILINE)
    if start is None:
        return None
    end = re.compile(rf"^[ \t]*END {name}\s*$", re.MULTILINE).search(text, start.end())
    if end is None:
        raise InputError(f"it is cut off in its block {name}")
    return text[start.end() : end.start()]


def _without_free_text(text: str) -> str:
    """The user's header and title may hold any of the keywords."""
    text = re.sub(r"START HEADER.*?^\s*END HEADER\s*$", "", text, count=1, flags=re.DOTALL | re.MULTILINE)
    text = re.sub(r"^\s*Title *\n.*\n", "", text, count=1, flags=re.MULTILINE)
    if (body := _between(text, "EXPVAL")) is None:
        raise InputError("it is cut off or damaged before its block EXPVAL")
    return body


def _numbers_under(block: str, title: str) -> np.ndarray:
    """All up to the next line of text."""
    found = re.search(rf"^[ \t]*{title}.*\n((?:[ \t]*(?:[^A-Za-z\s].*)?(?:\n|$))*)", block, re.MULTILINE)
    if found is None:
        raise InputError(f"it is damaged: it has no line {title!r}")
    return numbers_in(found[1], title)


def _after(block: str, title: str, count: int) -> np.ndarray:
    if len(values := _numbers_under(block, title)) != count:
        raise InputError(f"it is damaged: it has {len(values)} numbers under {title!r}, and not {count}")
    return values


def _count(block: str, title: str) -> int:
    (value,) = _after(block, title, 1)
    if value % 1 or not 0 < value <= MAX_GRID_POINTS:
        raise InputError(f"it is damaged: {title!r} is {value:g}")
    return int(value)


def _indices(text: str, block: str, cell: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """Of the G of the primitive cell, and which of the block's they are. The others are the supercell's."""
    vectors = _between(text, f"GVECTOR SET {_count(block, 'Use G-vector set')}") or ""
    count = _count(vectors, "Number of G-vectors in set")
    m = _after(vectors, "G-vector components", 3 * count).reshape(count, 3) @ cell.vectors.T / (2 * np.pi)
    kept = np.abs(m - np.rint(m)).max(axis=1) < 1e-4
    if not kept.any() or (2 * np.abs(m).max(axis=0) + 1).prod() > MAX_GRID_POINTS:
        raise InputError(f"its G-vectors are damaged, or need a grid of over {MAX_GRID_POINTS:,} points")
    return np.rint(m[kept]).astype(int), kept


def _sets(text: str, name: str, cell: Lattice) -> list[np.ndarray]:
    """Each set of a block, on a grid."""
    if (block := _between(text, name)) is None:
        return []
    (m, kept), grids = _indices(text, block, cell), []
    for number in range(_count(block, "Number of sets")):
        if (own := _between(block, f"SET {number + 1}")) is None:
            raise InputError(f"it is damaged: its block {name} has no set {number + 1}")
        if "Complex" not in own and not _numbers_under(text, "Number of each type")[number:][:1].any():
            values = np.zeros(kept.sum(), dtype=complex)  # a spin with no electrons has no coefficients
        else:
            values = _after(own, "Complex", 2 * len(kept)).view(complex)[kept]
        # Both signs are set, in case only half of the G are listed.
        grids.append(on_grid(np.concatenate([m, -m]), np.concatenate([values.conj(), values]) / cell.volume))
    return grids


def read_casino(text: str) -> Samples:
    text = _without_free_text(text).replace("SPIN-DENSITY", "SPIN DENSITY")
    if _count(text, "Periodicity") != 3:
        raise InputError("it is not of a system that is periodic in three dimensions")
    cell = Lattice.of(_after(text, "Primitive translation vectors", 9).reshape(3, 3), "its lattice")
    for name in re.findall(r"^\s*END (.*DENSITY)\s*$", text, re.MULTILINE):
        if _between(text, name) is None:
            raise InputError(f"it is damaged: its block {name} has no start")
    sets = _sets(text, "SPIN DENSITY", cell) or _sets(text, "DENSITY", cell)
    if len(sets) not in (1, 2):
        raise InputError(
            "it holds no density of electrons: run CASINO with the keyword density or spin_density"
        )
    notes = ["CASINO's file has no error bars: state noise_level if you know it"]
    if re.search(r"carried out using\s+DMC", text):
        notes.append("the density is DMC's mixed estimate: give the VMC one too (vmc) to extrapolate it")
    spin = magnetisation_if_real(sets[0], sets[1], cell) if len(sets) == 2 else None
    return Samples(np.sum(sets, axis=0), cell, np.zeros(3), tuple(notes), magnetisation=spin)
