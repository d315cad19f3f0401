"""The record of a solved embedding: its fragments, its misfit, and its errors."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from sable_hpc.basis.error_band import COVERAGE, as_band, half_widths
from sable_hpc.basis.grid import from_hartley
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.basis.spread import weighted_spread
from sable_hpc.dual.solution import Solution
from sable_hpc.embedding.errors import changes_of
from sable_hpc.embedding.partition import Partition
from sable_hpc.forward.fragment import FragmentIterate
from sable_hpc.forward.fragments import Fragments
from sable_hpc.model.system import valences
from sable_hpc.records.embedding import EmbeddedFragment, Embedding
from sable_hpc.records.errors import Errors, Uncertainty
from sable_hpc.references.source import Reference
from sable_hpc.runtime.backend import Array

_POOR_FIT = 0.01  # of the electrons
_SMALL = 1e-3  # hartree


def misplaced(basis: PlaneWaveBasis, misfit: Array) -> float:
    """∫ Σ_spins |δρ| over the number of electrons."""
    total = sum(np.abs(np.asarray(each)).mean() for each in basis.spin_field(misfit).densities())
    return basis.comm.max(float(total) * basis.system.cell.volume / basis.system.electrons)


def _spread(potential: SpinField, density: SpinField) -> float:
    """The worse of the spins', over all Fourier components."""
    pairs = zip(potential.potentials(), density.densities(), strict=True)
    return max(weighted_spread(v, rho) for v, rho in pairs if rho.integral > 1e-6)


def _fragment(
    whole: PlaneWaveBasis, part: FragmentIterate, members: tuple[int, ...], changes: list[Array]
) -> EmbeddedFragment:
    state = part.independent.state
    basis, filling, system = state.hamiltonian.basis, state.filling, state.hamiltonian.basis.system
    count = min(filling.active + 1, state.energies.shape[1])
    levels, filled = basis.backend.all_to_host(
        basis.k.unfold(state.energies[:, :count]), basis.k.unfold(filling.occupations)
    )
    by_spin = basis.k.spins, len(basis.k_fractional), count
    shifts = [whole.pair(each, part.density) for each in changes]
    return EmbeddedFragment(
        atoms=members,
        electrons=float(system.electrons),
        charge=float(valences(system).sum() - system.electrons) if system.atoms else None,
        moment=None if system.unpaired is None else float(system.unpaired),
        energy=part.energy,
        energy_error=COVERAGE * float(np.linalg.norm(shifts)) if changes else None,
        potential_energy=whole.pair(part.potential, part.density),
        fermi_levels=tuple(
            float(level) if filled_bands else math.nan
            for level, filled_bands in zip(filling.fermi_levels, system.bands_filled, strict=True)
        ),
        levels=levels.reshape(by_spin),
        occupations=np.pad(filled, ((0, 0), (0, count - filling.active))).reshape(by_spin),
        density_components=whole.spin_field(part.density),
    )


def _errors(basis: PlaneWaveBasis, changes: dict[str, Array], density: SpinField) -> dict[str, Any]:
    fields = {name: basis.spin_field(each) for name, each in changes.items()}
    parts = {
        name: Uncertainty(value=_spread(each, density), kind="estimate") for name, each in fields.items()
    }
    widths = (
        half_widths((np.asarray(each.potentials()[spin]) for each in fields.values()), np.asarray(own))
        for spin, own in enumerate(density.densities())
    )
    stacked = basis.backend.to_host(basis.xp.stack(list(changes.values())))
    return {
        "errors": Errors(**parts),
        "error_bands": tuple(as_band(each, basis.fields) for each in widths),
        "error_changes": from_hartley(basis.by_component(stacked)),
    }


def _cautions(result: Embedding) -> list[str]:
    if result.errors is None:
        return [f"NOT CONVERGED: {result.failure} (residual {result.residual:.1e})"]
    notes = []
    if result.misplaced > _POOR_FIT:
        notes.append(
            f"{result.misplaced:.1%} of the electrons stay misplaced, so the fragments do not stand for the "
            "whole: lower epsilon if you gave it, or try other charges, moments or atoms"
        )
    if result.errors.resolution is not None and result.errors.resolution.value > result.v_emb_rms > _SMALL:
        notes.append("the cut-off leaves more of the potential open than it determines: raise it")
    return notes


def record_of(
    solution: Solution, reference: Reference, partition: Partition, notes: list[str], **known: Any
) -> Embedding:
    """On the host. One that has not converged has no errors. Collective."""
    problem, model, density = solution.problem, cast(Fragments, solution.model), reference.components
    basis, theory = problem.basis, model.fragments[0].theory
    changes = {} if solution.failure else changes_of(solution, reference.scf_error)
    parts = zip(model.parts_of(solution.iterate), partition.members, strict=True)
    v_emb, share = (
        basis.spin_field(solution.iterate.potential),
        misplaced(basis, solution.density - problem.reference),
    )
    result = Embedding(
        basis=basis,
        converged=solution.failure is None,
        failure=solution.failure,
        residual=solution.residual,
        distance=solution.distance,
        epsilon=problem.epsilon,
        band_limited=problem.high_g_penalty is not None,
        functional=None if theory.functional is None else theory.functional.name,
        temperature=theory.temperature,
        smearing=theory.smearing.name,
        total_energy=reference.total_energy,
        reference_components=density,
        v_emb_components=v_emb,
        v_emb_rms=_spread(v_emb, density),
        misplaced=share,
        fragments=tuple(_fragment(basis, *each, list(changes.values())) for each in parts),
        **(_errors(basis, changes, density) if changes else {}),
        **known,
    )
    return replace(result, notes=(*_cautions(result), *notes))
