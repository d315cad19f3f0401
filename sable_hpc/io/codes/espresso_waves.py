"""Plane waves in the order of Quantum ESPRESSO, and the binary files of its density and its orbitals.

Its programs skip the Miller indices that a file lists, and take the coefficients to be in their own order.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.waves import kinetic_energies, sphere

_SAME_LENGTH = 1e-8  # of |G|², in units of (2π / alat)²
_MARGIN = 1 + 1e-12  # that `waves.within` gives a cut-off, and so keeps a shell that lies on it
_DENSITY_NAMES = {1: ["rhotot_g"], 2: ["rhotot_g", "rhodiff_g"], 4: ["rhotot_g", "m_x", "m_y", "m_z"]}


def _heap_order(lengths: list[float]) -> list[int]:
    """By length, and by place among those that are nearly equal.

    In a cell that is nearly symmetric this is no strict order, so only Williams's heapsort gives pw.x's.
    """
    heap = list(range(len(lengths)))

    def precedes(first: int, second: int) -> bool:
        apart = lengths[second] - lengths[first]
        return apart > 0 if abs(apart) >= _SAME_LENGTH else first < second

    def sink(place: int, end: int) -> None:
        while (child := 2 * place + 1) < end:
            child += child + 1 < end and precedes(heap[child], heap[child + 1])
            if not precedes(heap[place], heap[child]):
                return
            heap[place], heap[child], place = heap[child], heap[place], child

    for place in reversed(range(len(heap) // 2)):
        sink(place, len(heap))
    for end in reversed(range(1, len(heap))):
        heap[0], heap[end] = heap[end], heap[0]
        sink(0, end)
    return heap


def _write_records(path: Path, records: Iterable[bytes]) -> None:
    with path.open("wb") as file:
        for record in records:
            file.writelines([mark := len(record).to_bytes(4, "little"), record, mark])


def _integers(*values: Any) -> bytes:
    return np.array(values, "<i4").tobytes()


class EspressoWaves:
    """Each file is written as Fortran records and as HDF5, since a build of pw.x reads only one of those."""

    def __init__(self, basis: PlaneWaveBasis) -> None:
        self.cell = cell = basis.system.cell
        self.alat = float(np.linalg.norm(cell.vectors[0]))
        self.e_cut, self.density_cut = basis.e_cut * _MARGIN, basis.density_cut * _MARGIN
        m = basis.fields.m
        lengths = ((m @ cell.reciprocal * self.alat / (2 * np.pi)) ** 2).sum(axis=1)
        self._order = np.array(_heap_order(lengths.tolist()))
        self.m = m[self._order]
        self.smooth_m = sphere(cell, (8 * basis.e_cut) ** 0.5)

    def at(self, k: np.ndarray) -> np.ndarray:
        """The indices (G, 3) of an orbital's plane waves."""
        return self.m[kinetic_energies(self.cell, k[None], self.m)[0] <= self.e_cut]

    def _write_hdf5(self, path: Path, m: np.ndarray, arrays: dict[str, np.ndarray], **labels: Any) -> None:
        with path.open("w+b") as stream, h5py.File(stream, "w") as file:
            file.attrs["gamma_only"] = np.bytes_(".FALSE.")
            for name, value in labels.items():
                _label(file, name, value)
            indices = file.create_dataset("MillerIndices", data=m.astype("<i4"))
            for axis, vector in zip("123", self.cell.reciprocal, strict=True):
                _label(indices, f"bg{axis}", vector)
            for name, values in arrays.items():
                file[name] = np.ascontiguousarray(values).view(float)

    def write_density(self, stem: Path, components: np.ndarray) -> None:
        """From coefficients (component, G) in the basis's order."""
        values, head = components[:, self._order], {"ngm_g": len(self.m), "nspin": len(components)}
        records = _integers(False, *head.values()), self.cell.reciprocal.tobytes(), _integers(self.m)
        _write_records(stem.with_suffix(".dat"), [*records, *(each.tobytes() for each in values)])
        named = dict(zip(_DENSITY_NAMES[len(values)], values, strict=True))
        self._write_hdf5(stem.with_suffix(".hdf5"), self.m, named, **head)

    def write_orbitals(self, stem: Path, number: int, k: np.ndarray, spin: int, values: np.ndarray) -> None:
        """From coefficients (band, part, G) on the waves `at` k. The point's `number` counts from 1."""
        m, cartesian = self.at(k), k @ self.cell.reciprocal
        sizes = {"ngw": len(m), "igwx": len(m), "npol": values.shape[1], "nbnd": len(values)}
        rows = values.reshape(len(values), -1).astype(complex)
        first = _integers(number) + cartesian.tobytes() + _integers(spin + 1, False) + np.float64(1).tobytes()
        records = first, _integers(*sizes.values()), self.cell.reciprocal.tobytes(), _integers(m)
        _write_records(stem.with_suffix(".dat"), [*records, *(each.tobytes() for each in rows)])
        labels = {"ik": number, "xk": cartesian, "ispin": spin + 1, "scale_factor": 1.0}
        self._write_hdf5(stem.with_suffix(".hdf5"), m, {"evc": rows}, **labels, **sizes)


def _label(owner: Any, name: str, value: Any) -> None:
    """pw.x reads a vector only as one value of an array type."""
    kind = np.dtype("<i4" if isinstance(value, int) else ("<f8", np.shape(value)))
    owner.attrs.create(name, value, dtype=kind)
