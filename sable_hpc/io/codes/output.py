"""What the readers of other codes have in common."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sable_hpc.basis.mesh import Mesh, with_time_reversal
from sable_hpc.errors import InputError
from sable_hpc.io.codes.espresso_boundaries import Correction
from sable_hpc.io.codes.pseudopotentials import SUFFIXES
from sable_hpc.model.atoms import Atom
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.levels import Levels
from sable_hpc.model.premises import FailedPremise, Premise
from sable_hpc.model.statement import ENERGY_TOLERANCE, Statement


@dataclass(frozen=True, kw_only=True)
class CodeOutput:
    """A finished plane-wave calculation, in hartree and bohr."""

    code: str
    files: list[Path]  # that were read
    cell: Lattice
    atoms: list[Atom]
    pseudopotentials: Any  # as `System` takes them
    suffixes: tuple[str, ...] = SUFFIXES  # of the pseudopotentials to prefer in a folder
    checksums: dict[str, str] = field(default_factory=dict)  # MD5 of the files that it used, by element
    valences: dict[str, float] = field(default_factory=dict)
    electrons: float
    e_cut: float
    density_cut: float
    mesh: Mesh | None  # every point that the density samples, if the files still tell
    m: np.ndarray  # (G, 3)
    densities: np.ndarray  # (1, 2 or 4, G): the total, and up less down or the magnetisation's vector
    grid: tuple[int, ...] = ()  # the shape of its density's
    has_spinors: bool = False
    spin_orbit: bool = False
    baseline: np.ndarray | None = None  # the same, of a simple functional
    temperature: float = 0.0
    smearing: str = "fermi-dirac"
    unknown_occupations: str | None = None
    local: bool | None = None  # whether its Hamiltonian had nothing that a local potential cannot be
    version: tuple[int, ...] = ()
    functional: str = ""  # by the code's own name
    levels: Levels | None = None
    occupancies: np.ndarray | None = None  # of PAW's spheres, as the code packs them
    scf_error: float = 0.0  # of the density, in X
    statement: Statement = field(default_factory=Statement)
    failed_premises: list[FailedPremise] = field(default_factory=list)
    # Whether the mean of v_ext acts on the ions' charge, and not on the electrons'.
    counts_ions_at_origin: bool = False
    corrections: tuple[Correction, ...] = ()  # for a vacuum
    notes: list[str] = field(default_factory=list)

    def content(self) -> bytes:
        """What was read, without the dates and timings by which a repeated run's files differ."""
        mesh = () if self.mesh is None else (self.mesh.points, self.mesh.weights)
        arrays = self.cell.vectors, self.m, self.densities, *mesh, self.occupancies
        facts = self.atoms, self.e_cut, self.density_cut, self.temperature, self.smearing, self.functional
        return (
            b"".join(each.tobytes() for each in arrays if each is not None)
            + repr((facts, self.local)).encode()
        )


def too_few_bands(top: np.ndarray, weights: np.ndarray, temperature: float, key: str) -> list[FailedPremise]:
    """From the electrons in the highest band, (spin, k). Each one above it would lower -T S by about T."""
    electrons = float(np.abs(top).sum(axis=0) @ weights / weights.sum())
    reason = (
        f"the calculation's highest band holds {electrons:.1e} electrons, and the inversion fills those "
        f"above it too, so that -T S is another: raise {key}"
    )
    matters = temperature * electrons > ENERGY_TOLERANCE / 10
    return [FailedPremise(Premise.ENERGY_TERMS, reason)] if matters else []


def fortran_records(data: bytes) -> list[bytes]:
    """Of an unformatted sequential file, in which each has its length before and after it."""
    records: list[bytes] = []
    place = 0
    while place < len(data):
        mark = data[place : place + 4]
        end = place + 4 + int.from_bytes(mark, "little")
        if len(mark) < 4 or data[end : end + 4] != mark:
            raise InputError(f"it is cut off or damaged in record {len(records) + 1}, at byte {place}")
        records.append(data[place + 4 : end])
        place = end + 4
    return records


def sampled_mesh(
    cell: Lattice,
    points: np.ndarray,
    weights: np.ndarray,
    rotations: np.ndarray,
    counts: Any,
    shift: Any,
    is_magnetic: bool = False,
) -> Mesh:
    """A code's irreducible k-points, with their images under the rotations that it symmetrised by.

    Time reversal is added, unless the density `is_magnetic`: a rotation that comes with it is then negated.
    """
    metric = cell.reciprocal @ cell.reciprocal.T
    kept = np.allclose(
        rotations @ metric @ rotations.swapaxes(1, 2), metric, atol=1e-3 * np.abs(metric).max()
    )
    if not kept or len(rotations) == 0 or len(points) == 0 or not weights.sum() > 0 or (weights < 0).any():
        raise InputError("its k-points or its symmetries are damaged")
    own = Mesh(tuple(map(int, counts)), tuple(map(bool, shift)), points[weights > 0], weights[weights > 0])
    return own.completed(np.unique(rotations if is_magnetic else with_time_reversal(rotations), axis=0))
