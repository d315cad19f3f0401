"""Exchange by FFT of pair densities, in any dimension. Memory grows with plane waves × bands."""

from dataclasses import dataclass

import numpy as np

from sable_hpc.basis.grid import Transform, transform
from sable_hpc.basis.mesh import keys
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spinors import by_spin, joined
from sable_hpc.basis.symmetry import proper_rotations
from sable_hpc.model.interaction import Mixture
from sable_hpc.model.spinors import PAULI, spin_rotation
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.exchange_kernel import Kernel, KernelOffTheMesh
from sable_hpc.terms.term import Action


@dataclass(frozen=True)
class _Images:
    """The k-points that one operation makes of stored ones: u'(x) = u(R x + t), or its conjugate."""

    stored: Array  # (n,) indices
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
    to_device, points, reciprocal = basis.backend.to_device, basis.k_fractional, basis.system.cell.reciprocal
    if not basis.settings.cut_follows_k:
        parts = np.arange(len(points)), basis.k_points, basis.k_weights
        return [_Images(to_device(parts[0]), to_device(parts[1]), to_device(parts[2]), basis.orbital_fft)]
    missing, images = dict(zip(keys(basis.mesh.points).tolist(), basis.mesh.weights, strict=True)), []
    for sign, rotation, translation in basis.group.with_signs:
        moved = sign * points @ rotation
        weights = np.array([missing.pop(key, 0.0) for key in keys(moved).tolist()])
        if (new := np.flatnonzero(weights)).size:
            fft = basis.spin.transform(transform(basis.backend, basis.m @ rotation, basis.grid_shape))
            phases = to_device(np.exp(2j * np.pi * basis.m_of_coefficients @ translation))
            q, shares = to_device(moved[new] @ reciprocal), to_device(weights[new])
            turn = to_device(_spinor_turn(basis, rotation, sign)) if basis.system.has_spinors else None
            images.append(_Images(to_device(new), q, shares, fft, phases, sign < 0, turn))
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

    def build(self, orbitals: Array, occupations: Array, spin: int) -> Action:
        """K of one spin, on the target's local blocks of that spin."""
        basis, backend, fft = self.basis, self.basis.backend, self.target.orbital_fft
        own = slice(spin * len(basis.k_fractional), (spin + 1) * len(basis.k_fractional))
        occupations = basis.k.unfold(occupations)[own]
        sources = int(((occupations != 0) * basis.xp.arange(1, occupations.shape[1] + 1)).max())
        orbitals = basis.k.unfold(orbitals[:, :sources], orbitals=True)[own]
        k = self._k[self.target.k.mine_of_spin(spin)]

        def add(total: Array, values: Array, ks: slice, images: _Images, qs: slice) -> None:
            kernel = (self.kernel(k[ks], images.q[qs]) * images.weights[qs, None])[:, :, None, :]
            stored = images.stored[qs]
            for band in range(sources):
                source = images.values(orbitals[stored, band])[:, None, :]
                conjugate, weighted = source.conj(), source * occupations[stored, band][:, None, None]
                for bands in backend.blocks(total.shape[1], 16 * kernel.size, shared=False):
                    potentials = fft.convolve(
                        basis.spin.pair_densities(values[:, :, bands], conjugate), kernel
                    )
                    potentials = basis.spin.times_orbitals(potentials, weighted)
                    total[:, bands] += potentials[:, 0] if len(source) == 1 else potentials.sum(axis=1)

        def apply(targets: Array) -> Array:
            item = 16 * targets.shape[1] * fft.points

            def block(ks: slice) -> Array:
                values = fft.to_grid(targets[ks])[:, None]
                total = basis.xp.zeros_like(values[:, 0])
                for images in self._images:
                    for qs in backend.blocks(len(images.q), item * len(values), shared=False):
                        add(total, values, ks, images, qs)
                return fft.from_grid(total)

            return backend.join(block, backend.blocks(len(targets), item * len(basis.mesh.points)))

        return apply
