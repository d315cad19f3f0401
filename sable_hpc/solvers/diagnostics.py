"""Warnings about a result: what the cut-off, the box or the filling may have spoilt."""

import logging
import time
from typing import Any

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.potentials import Fourier
from sable_hpc.model.vacuum import cell_height
from sable_hpc.solvers.progress import log
from sable_hpc.solvers.results import Result, band_edges

_EDGE = 0.85**2  # the outermost shell, as a fraction of the cut-off energy
_BOX_FITS = "the box is long enough"
_GOOD_NEWS = (_BOX_FITS, "assumed ", "the cell, the atoms and the grid were read")
_SECONDS_PER_POINT = 2e-8  # of the grid, for the two transforms of one pair of orbitals on one core
_LONG_BUILD = 60.0  # seconds
_BOX_ERROR = 1e-6  # hartree per cell


def cutoff_notes(result: Result) -> list[str]:
    basis, notes = result.basis, []
    for term in basis.system.potential:
        if isinstance(term, Fourier) and (lost := term.outside(basis.fields.m)):
            notes.append(f"the cut-off leaves out the potential's terms m = {lost}; raise g_cut")
    if not basis.settings.resolves_potential:
        return notes
    strengths = np.abs(basis.v_ext.coefficients) * (basis.fields.g_squared > 0)
    beyond = strengths[basis.fields.g_squared > 2 * basis.e_cut * (1 + 1e-9)]
    if beyond.size and beyond.max() > 1e-2 * strengths.max() > 1e-12:
        notes.append(
            "the cut-off does not resolve the potential: its components past the cut-off reach "
            f"{beyond.max() / strengths.max():.1%} of the largest; raise g_cut"
        )
    edge = basis.shell_energies >= _EDGE * basis.shell_energies.max()
    weights = result.occupations * (np.abs(result.orbitals[:, :, edge]) ** 2).sum(axis=2)
    weight = float(weights.sum(axis=1).mean()) / basis.occupied
    if weight > 1e-6:
        notes.append(
            f"the cut-off does not resolve the orbitals: {weight:.0e} of their weight lies in its "
            "outermost shell; raise g_cut"
        )
    return notes


def box_error(basis: PlaneWaveBasis, density: Field, axis: int) -> float:
    """An estimate, in hartree per cell, of the energy that images along a finite direction contribute."""
    system = basis.system
    height = cell_height(system, axis)
    values = density.sample()[1]
    profile = np.abs(values.mean(axis=tuple(i for i in range(system.dimension) if i != axis)))
    profile = np.roll(profile, -int(profile.argmin()))  # the box's wall is where the density is least
    charges, z = profile * system.electrons / profile.sum(), np.arange(len(profile)) * height / len(profile)
    # Slabs of charge interact across the wall as S exp(-γ distance) / (2γ area).
    reach = charges @ np.exp(-system.gamma * z) * (charges @ np.exp(-system.gamma * (height - z)))
    interaction = system.strength * height / (2 * system.gamma * system.cell.volume) * reach
    # Orbitals that touch their images tunnel, at about κ times the line density, with κ near 1.
    return float(interaction + charges[0] * len(profile) / height)


def box_notes(result: Result) -> list[str]:
    notes = []
    for axis, periodic in enumerate(result.basis.system.periodic):
        if not periodic and not result.basis.system.interaction.screening:
            notes.append(
                f"the Coulomb interaction is not cut off along lattice vector {axis + 1}: images interact"
            )
        elif not periodic:
            error = box_error(result.basis, result.density, axis)
            verdict = "the box is too short" if error > _BOX_ERROR else _BOX_FITS
            notes.append(
                f"{verdict} along lattice vector {axis + 1}: its images change the energy by an "
                f"estimated {error:.0e} hartree per cell"
            )
    return notes


def filling_notes(result: Result, local: bool, exchange: bool) -> list[str]:
    (top, bottom), notes = band_edges(result.basis, result.bands), []
    by_spin = zip(np.split(top, result.basis.k.spins), np.split(bottom, result.basis.k.spins), strict=True)
    overlap = max(full.max() - empty.min() for full, empty in by_spin)
    if local and overlap > 1e-9:
        notes.append(
            f"the local aufbau is not the global one: the bands overlap by {overlap:.3g} hartree; "
            'set aufbau = "global" to fill the lowest levels'
        )
    width, direct = bottom.max() - top[np.isfinite(top)].min(), (bottom - top).min()
    if exchange and result.temperature == 0 and direct < 1e-3 * max(1.0, width):
        notes.append(
            f"the gap ({direct:.1e} hartree at one k) is too small to trust: Hartree-Fock may have other "
            "solutions nearby, and this is the one with time-reversal symmetry"
        )
    return notes


def announce_exchange(basis: PlaneWaveBasis) -> None:
    """Exchange grows as the square of the mesh, so a fine one that is cheap for a functional is hopeless."""
    pairs = basis.k.count * len(basis.mesh.points) * basis.occupied**2
    seconds = (
        _SECONDS_PER_POINT * pairs * basis.orbital_fft.points / (basis.comm.size * basis.backend.threads)
    )
    if basis.matrix_free and seconds > _LONG_BUILD and basis.comm.rank == 0:
        log.warning(
            f"exchange on this mesh has {pairs:.1e} pairs of orbitals. On a CPU each iteration will take "
            f"roughly {seconds / 60:,.0f} minute(s), and a ground state takes ten or more: a coarser mesh "
            "is far cheaper"
        )


class Meter:
    """The cost of a result, and its warnings."""

    def __init__(self, basis: PlaneWaveBasis) -> None:
        self.basis, self._began, self._applied = basis, time.perf_counter(), basis.applications.count

    def account(self, result: Result, notes: list[str]) -> dict[str, Any]:
        """The fields `notes`, `applications` and `seconds`. The notes are logged. Collective."""
        notes = list(dict.fromkeys([*result.notes, *notes, *cutoff_notes(result), *box_notes(result)]))
        if not result.converged:
            progress = f"residual {result.residual:.1e} after {result.iterations} iterations"
            notes.insert(0, f"NOT CONVERGED: {result.failure} ({progress})")
        if self.basis.comm.rank == 0:
            for note in notes:
                is_good = note.startswith(_GOOD_NEWS) or "has converged" in note
                log.log(logging.INFO if is_good else logging.WARNING, note, extra={"of_result": True})
        counts = self.basis.comm.gather(self.basis.applications.count - self._applied)
        seconds = self.basis.comm.max(time.perf_counter() - self._began)
        return {"notes": tuple(notes), "applications": sum(counts), "seconds": seconds}
