"""A density whose data sets cannot be read, as VASP's: our own baseline, plus what theirs differs by."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.errors import InputError, choice, naming, number
from sable_hpc.model.atom_spheres import Neighbourhood
from sable_hpc.model.samples import Samples, frequencies, interpolant
from sable_hpc.model.system import System
from sable_hpc.references.baseline import Baseline
from sable_hpc.references.given import RESCALED_BELOW, symmetrised
from sable_hpc.references.grid_premises import LONE_PAW
from sable_hpc.references.open_shells import open_shell_premises
from sable_hpc.references.source import Computed, Reference
from sable_hpc.references.sphere_fill import LARGEST_RADIUS, refilled, sphere_radii
from sable_hpc.solvers.progress import Callback
from sable_hpc.solvers.results import GroundState

_MOMENT_RADIUS = 1.8  # bohr; it holds most of a d shell
_SAME_PLACE = 0.01  # bohr


def takes_paw_route(density: Any, has_baseline: bool, spheres: Any) -> bool:
    """`spheres` is what the user has said: nothing, a flag, or radii."""
    if spheres is None or spheres is False:
        return spheres is None and has_baseline and isinstance(density, Samples) and density.is_paw
    if not has_baseline:
        raise InputError("paw_spheres needs a baseline: the same code's density of a simple functional")
    return True


def _on_a_grid(density: Any) -> Samples:
    if not isinstance(density, Samples):
        raise InputError("with paw_spheres the density and its baseline must be grids, such as CHGCARs")
    return density


def with_our_count(basis: PlaneWaveBasis, density: Any) -> Samples:
    """A stand-in that has the density's symmetry and moment. Their valence need not be ours."""
    system, samples = basis.system, _on_a_grid(density)
    if not system.atoms or system.is_augmented:
        raise InputError("paw_spheres needs atoms with norm-conserving pseudopotentials")
    if samples.integral <= 0:
        raise InputError(f"the density holds {samples.integral:.6g} electrons")
    notes = tuple(each for each in samples.notes if "PAW pseudo-density" not in each)
    return replace(samples, values=samples.values * (system.electrons / samples.integral), notes=notes)


def _given_radii(system: System, spheres: Any) -> dict[str, float]:
    if spheres is None or spheres is True:
        return {}
    if not isinstance(spheres, Mapping):
        raise InputError(f"paw_spheres must be true, false, or a radius for each element, not {spheres!r}")
    radii = {}
    for element, given in spheres.items():
        choice("an element of paw_spheres", element, system.pseudopotentials)
        radii[element] = number(f"the radius of {element}", given, least=0.5)
        if radii[element] > LARGEST_RADIUS + 1:
            raise InputError(f"the radius of {element} is {given:g} bohr, which is more than any data set's")
    return radii


def _check_pair(density: Samples, baseline: Samples) -> None:
    if abs(density.integral - baseline.integral) > RESCALED_BELOW * 10:
        raise InputError(
            f"it holds {baseline.integral:.6g} electrons, and the density {density.integral:.6g}. "
            "The two must have the same data sets and the same charge"
        )
    if not density.atoms or not baseline.atoms:
        return
    if [atom.element for atom in density.atoms] != [atom.element for atom in baseline.atoms]:
        raise InputError("its atoms are not the density's, or not in the same order")
    apart = np.array(
        [
            np.subtract(one.position, other.position)
            for one, other in zip(density.atoms, baseline.atoms, strict=True)
        ]
    )
    if (moved := np.linalg.norm((apart - np.rint(apart)) @ density.lattice, axis=1).max()) > _SAME_PLACE:
        raise InputError(
            f"its atoms lie up to {moved:.2g} bohr from the density's: use one structure for both"
        )


def _components(samples: Samples, system: System, shape: tuple[int, ...], count: int) -> np.ndarray:
    """The total and any magnetisation, on a finer grid through the origin."""
    m = frequencies(shape).reshape(-1, 3)
    series = [
        replace(samples, values=values).coefficients(system, m).reshape(shape)
        for values in (samples.values, samples.magnetisation)[:count]
        if values is not None
    ]
    return np.fft.ifftn(series, axes=(1, 2, 3), norm="forward").real


def _atomic_moments(system: System, magnetisation: np.ndarray) -> list[float]:
    around = (
        Neighbourhood.of(system, atom, magnetisation.shape, _MOMENT_RADIUS)
        for atom in range(len(system.atoms))
    )
    return [
        magnetisation.flat[each.places].sum() * system.cell.volume / magnetisation.size for each in around
    ]


class _WithTheirSpins(Computed):
    """A ground state with the moment of their baseline, which starts from its atoms' moments."""

    def __init__(self, plain: Computed, unpaired: float, moments: list[float]) -> None:
        self.kind, self.title = plain.kind, plain.title
        self._plain, self._unpaired, self._moments = plain, unpaired, moments

    def solve(
        self, basis: PlaneWaveBasis, start: GroundState | None, callback: Callback | None
    ) -> GroundState:
        return self._plain.solve(basis.with_unpaired(self._unpaired, self._moments), start, callback)


@dataclass(frozen=True)
class PawBaseline(Baseline):
    grids: np.ndarray  # of their baseline and their density, as (2, component, grid)
    radii: dict[str, float]  # those that the user has given

    @classmethod
    def of_grids(
        cls,
        reference: Reference,
        density: Samples,
        baseline: Any,
        functional: str | None,
        occupations: dict[str, Any],
        spheres: Any,
    ) -> "PawBaseline":
        """`reference` is that of `with_our_count`."""
        basis, count = reference.basis, len(reference.components)
        system = basis.system
        with naming("baseline"):
            _check_pair(density, _on_a_grid(baseline))
        if has_spin := count == 2 and baseline.magnetisation is not None:
            basis = basis.with_unpaired(
                replace(baseline, is_paw=True).moment(system.electrons, bool(occupations["temperature"]))
            )
        plain = Baseline.of(
            replace(reference, basis=basis), with_our_count(basis, baseline), functional, occupations
        )
        shape = tuple(np.max([density.values.shape, baseline.values.shape, basis.fields.exact_shape], axis=0))
        grids = np.array([_components(each, system, shape, count) for each in (baseline, density)])
        ours = plain.ours
        if has_spin:
            ours = _WithTheirSpins(ours, basis.system.unpaired or 0, _atomic_moments(system, grids[0, 1]))
        return cls(plain.theirs, ours, plain.functional, grids, _given_radii(system, spheres))

    def _check_spins(self, state: GroundState) -> None:
        if state.magnetisation is None or self.grids.shape[1] == 1:
            return
        system = state.basis.system
        theirs = np.array(_atomic_moments(system, self.grids[0, 1]))
        ours = np.array(_atomic_moments(system, state.magnetisation.sample(self.grids.shape[2:])[1]))
        worst = int(np.abs(ours - theirs).argmax())
        if abs(ours[worst] - theirs[worst]) > 0.1 + 0.25 * np.abs(theirs).max():
            raise InputError(
                f"our half of the baseline is another magnetic state: atom {worst + 1} has a moment of "
                f"{ours[worst]:.2f}, and {theirs[worst]:.2f} in theirs. Check its functional and its smearing"
            )

    def _change(self, basis: PlaneWaveBasis, radii: np.ndarray, ours: SpinField) -> SpinField:
        """From their baseline to their density, as our pseudopotentials would have it."""
        apart = self.grids[1] - self.grids[0]
        by_spin = apart if len(apart) == 1 else [(apart[0] + sign * apart[1]) / 2 for sign in (1, -1)]
        changes: list[Field] = []
        for change, density in zip(by_spin, ours.densities(), strict=True):
            filled = refilled(basis.system, radii, change, density.sample(change.shape)[1])
            changes.append(basis.fields.field(interpolant(filled, basis.fields.m)))
        return SpinField.of(*symmetrised(basis, list(SpinField.from_densities(changes))))

    def applied(self, reference: Reference, state: GroundState) -> Reference:
        self.check_converged(state)
        self._check_spins(state)
        basis = reference.basis.with_group(self.theirs.basis.group)
        system = basis.system
        ours = SpinField.of(*state.density_components.components[: len(reference.components)])
        found = (
            sphere_radii(system, self.grids[0, 0], ours.scalar.sample(self.grids.shape[2:])[1]) | self.radii
        )
        radii = np.array([found[atom.element] for atom in system.atoms])
        change = self._change(basis, radii, ours)
        listed = ", ".join(f"{radius:g} bohr of {element}" for element, radius in found.items())
        note = (
            f"the density is our own of {self.ours.title}, plus the difference of the two grids. Within "
            f"{listed}, only its multipoles were used, and the potential is undetermined"
        )
        counts = system.electrons, system.unpaired or 0  # which a grid's rounding may just miss
        rounding = SpinField(
            tuple(
                basis.fields.constant(each / system.cell.volume - field.mean)
                for each, field in zip(counts, ours + change, strict=False)
            )
        )
        lasting = [each for each in reference.failed_premises if each != LONE_PAW]
        return replace(
            self.unspecific(reference, note),
            components=ours + change + rounding,
            correction=change,
            sphere_radii=radii,
            failed_premises=(*lasting, *open_shell_premises(state, radii)),
            baseline_functional=self.functional,
        )
