"""Exchange by FFT of pair densities, in any dimension. Memory grows with plane waves × bands."""

from dataclasses import dataclass, replace

import numpy as np

from sable_hpc.basis.grid import Transform, transform
from sable_hpc.basis.mesh import keys
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spinors import by_spin, joined
from sable_hpc.basis.symmetry import proper_rotations
from sable_hpc.model.interaction import Mixture
from sable_hpc.model.spinors import PAULI, spin_rotation
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.exchange_kernel import Kernel, KernelOffTheMesh
from sable_hpc.terms.exchange_sources import Parcel, Sources
from sable_hpc.terms.term import Action


@dataclass(frozen=True)
class _Images:
    """The k-points that one operation makes of stored ones: u'(x) = u(R x + t), or its conjugate."""

    stored: Array  # (n,) indices among one spin's blocks
    q: Array  # (n, d), Cartesian
    weights: Array  # (n,)
    fft: Transform
    phases: Array | float = 1.0
    mirrored: bool = False
    turn: Array | None = None  # of a spinor's components, before any conjugation

    def values(self, orbitals: Array) -> Array:
        if self.turn is not None:
            orbitals = joined(self.turn @ by_spin(orbitals))
        values = self.fft.to_grid(orbitals * self.phases)
        return values.conj() if self.mirrored else values


def _spinor_turn(basis: PlaneWaveBasis, rotation: np.ndarray, sign: int) -> np.ndarray:
    """Time reversal is i σ_y and a conjugation."""
    turn = spin_rotation(proper_rotations(rotation, basis.system.cell)).conj().T
    return turn if sign > 0 else 1j * PAULI[2] @ turn


def _whole_mesh(basis: PlaneWaveBasis) -> list[_Images]:
    """Their indices, wave vectors and weights are still on the host."""
    to_device, points, reciprocal = basis.backend.to_device, basis.k_fractional, basis.system.cell.reciprocal
    if not basis.settings.cut_follows_k:
        solved, fft = basis.k.solved[basis.k.of_spin(0)], basis.orbital_fft
        partners = solved if basis.k.partners is None else basis.k.partners[solved]
        halved = np.flatnonzero(partners != solved)
        return [
            _Images(stored, basis.k_points[places], basis.k_weights[places], fft, mirrored=mirrored)
            for stored, places, mirrored in (
                (np.arange(len(solved)), solved, False),
                (halved, partners[halved], True),
            )
        ]
    missing, images = dict(zip(keys(basis.mesh.points).tolist(), basis.mesh.weights, strict=True)), []
    for sign, rotation, translation in basis.group.with_signs:
        moved = sign * points @ rotation
        weights = np.array([missing.pop(key, 0.0) for key in keys(moved).tolist()])
        if (new := np.flatnonzero(weights)).size:
            fft = basis.spin.transform(transform(basis.backend, basis.m @ rotation, basis.grid_shape))
            phases = to_device(np.exp(2j * np.pi * basis.m_of_coefficients @ translation))
            turn = to_device(_spinor_turn(basis, rotation, sign)) if basis.system.has_spinors else None
            images.append(_Images(new, moved[new] @ reciprocal, weights[new], fft, phases, sign < 0, turn))
    return images


class PairExchange:
    """K of orbitals on the mesh of `basis`, at the k-points of `target`."""

    def __init__(
        self,
        basis: PlaneWaveBasis,
        target: PlaneWaveBasis,
        mixture: Mixture | None = None,
        kernel: Kernel | None = None,
    ) -> None:
        self.basis, self.target = basis, target
        steps = (target.k_fractional - basis.mesh.points[0]) * basis.n_bvk
        singular = not basis.system.interaction.screening and np.abs(steps - np.rint(steps)).max() > 1e-9
        self.kernel = kernel or (KernelOffTheMesh if singular else Kernel)(basis, mixture or Mixture())
        self._k = basis.backend.to_device(target.k.fractional @ basis.system.cell.reciprocal)
        self._images = _whole_mesh(basis)
        self._by_parcel: dict[tuple[int, int], list[_Images]] = {}

    def _images_of(self, parcel: Parcel) -> list[_Images]:
        """With indices among the parcel's own blocks."""
        to_device, count = self.basis.backend.to_device, parcel.blocks.stop - parcel.blocks.start
        first = parcel.blocks.start - self.basis.k.of_spin(parcel.spin).start
        if (first, count) not in self._by_parcel:
            self._by_parcel[first, count] = found = []
            for each in self._images:
                if (inside := (each.stored >= first) & (each.stored < first + count)).any():
                    stored, q, weights = (
                        to_device(part[inside]) for part in (each.stored - first, each.q, each.weights)
                    )
                    found.append(replace(each, stored=stored, q=q, weights=weights))
        return self._by_parcel[first, count]

    def _of_parcel(self, parcel: Parcel, orbitals: Array, occupations: Array, targets: Array) -> Array:
        """Its part of K, on this rank's `targets` of the same spin."""
        basis, backend, fft = self.basis, self.basis.backend, self.target.orbital_fft
        k, every = self._k[self.target.k.mine_of_spin(parcel.spin)], self._images_of(parcel)
        item = 16 * targets.shape[1] * fft.points

        def add(total: Array, values: Array, ks: slice, images: _Images, qs: slice) -> None:
            kernel = (self.kernel(k[ks], images.q[qs]) * images.weights[qs, None])[:, :, None, :]
            stored = images.stored[qs]
            for band in range(occupations.shape[1]):
                source = images.values(orbitals[stored, band])[:, None, :]
                conjugate, weighted = source.conj(), source * occupations[stored, band][:, None, None]
                for bands in backend.blocks(total.shape[1], 16 * kernel.size, shared=False):
                    potentials = fft.convolve(
                        basis.spin.pair_densities(values[:, :, bands], conjugate), kernel
                    )
                    potentials = basis.spin.times_orbitals(potentials, weighted)
                    total[:, bands] += potentials[:, 0] if len(source) == 1 else potentials.sum(axis=1)

        def block(ks: slice) -> Array:
            values = fft.to_grid(targets[ks])[:, None]
            total = basis.xp.zeros_like(values[:, 0])
            for images in every:
                for qs in backend.blocks(len(images.q), item * len(values), shared=False):
                    add(total, values, ks, images, qs)
            return fft.from_grid(total)

        return backend.join(block, backend.blocks(len(targets), item * len(basis.mesh.points)))

    def build(self, orbitals: Orbitals, occupations: Array) -> Action:
        """K on whole orbitals of the target's local blocks. It and its action are collective."""
        basis, k = self.basis, self.basis.k
        filled_bands = (k.gather(occupations) != 0) * basis.xp.arange(1, occupations.shape[1] + 1)
        counts = [int(filled_bands[k.of_spin(spin)].max()) for spin in range(k.spins)]
        sources = Sources(basis, orbitals, occupations, max(counts))

        def apply(targets: Array) -> Array:
            result = basis.xp.zeros_like(targets)
            for turn in sources.turns():
                for parcel, rows in turn:
                    own = self.target.k.mine_of_spin(parcel.spin)
                    filled = sources.occupations[parcel.blocks, : counts[parcel.spin]][:, parcel.bands]
                    if filled.size and targets[own].size:
                        result[own] += self._of_parcel(parcel, rows, filled, targets[own])
            return result

        return apply
