"""A meta-GGA, E_xc = ∫ e(ρ, ∇ρ, ∇²ρ, τ), in the generalised Kohn-Sham scheme.

Its operator is a local potential and -½ ∇·(v_τ ∇), with v_τ = ∂e/∂τ (Neumann, Nobes and Handy, Mol. Phys.
87, 1; Sun, Marsman, Csonka and others, Phys. Rev. B 84, 035117).
"""

from collections.abc import Sequence
from functools import cached_property

from sable_hpc.basis.density import kinetic_energy_density, wave_vectors
from sable_hpc.basis.grid import from_hartley, to_hartley
from sable_hpc.basis.layout import Layout
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.model.functionals import Functional
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.runtime.backend import Array, in_single
from sable_hpc.terms.term import Action, Blocks, Electrons, Part, Recipe, Term
from sable_hpc.terms.xc import Quadrature, check_has_energy


def check_meta_gga(basis: PlaneWaveBasis, functional: Functional) -> None:
    if functional.of_tau is not None and basis.system.has_spinors:
        raise InputError(f"the meta-GGA {functional.name} cannot be used with spinors")
    if functional.of_tau is not None and basis.system.is_augmented:
        raise InputError(
            f"the meta-GGA {functional.name} needs norm-conserving pseudopotentials: these are "
            f"ultrasoft or PAW"
        )


class TauOperator:
    """-½ ∇·(v_τ ∇), for v_τ as a solver's vector."""

    is_real = True

    def __init__(self, basis: PlaneWaveBasis, v_tau: Array) -> None:
        self.basis = basis
        self.v_tau = v_tau

    @classmethod
    def combination(cls, operators: Sequence["TauOperator"], weights: Array) -> "TauOperator":
        basis = operators[0].basis
        return cls(basis, weights @ basis.xp.stack([each.v_tau for each in operators]))

    @cached_property
    def _values(self) -> Array:
        return self.basis.spin.felt_by_blocks(self.basis.on_orbital_grid(self.v_tau / 2))

    def action(self, layout: Layout, single: bool = False) -> Action:
        basis, fft = self.basis, self.basis.orbital_fft
        momenta = wave_vectors(basis)[:, layout.ks, None]
        if basis.mask is not None:
            momenta = momenta * basis.mask[layout.ks, None]
        values = self._values[basis.k.spin[layout.ks]][:, None]
        if single:
            momenta = in_single(momenta)
            values = in_single(values)

        def on_bands(orbitals: Array) -> Array:
            slopes = fft.to_grid(momenta * (in_single(orbitals) if single else orbitals))
            slopes *= values
            return (momenta * fft.from_grid(slopes)).sum(axis=0)

        def on_whole(orbitals: Array, _: slice) -> Array:
            blocks = basis.backend.blocks(orbitals.shape[1], 48 * len(orbitals) * fft.points, shared=False)
            return basis.xp.concatenate([on_bands(orbitals[:, some]) for some in blocks], axis=1)

        return lambda rows: layout.by_bands(on_whole, rows, in_pairs=True)

    def matrices(self, waves: Array, ks: Blocks) -> Array:
        basis = self.basis
        coefficients = from_hartley(basis.spin.felt_by_blocks(basis.by_component(self.v_tau / 2)))
        differences = basis.low_block(len(waves))[1]
        momenta = wave_vectors(basis)[:, ks][:, :, waves].transpose(1, 2, 0)
        return coefficients[:, differences][basis.k.spin[ks]] * (momenta @ momenta.swapaxes(1, 2))


class MetaGga(Term):
    """A core correction adds its density, and von Weizsäcker's τ of that, so that τ keeps its lower bound."""

    name = "xc"
    needs_orbitals = True

    def __init__(self, basis: PlaneWaveBasis, functional: Functional) -> None:
        super().__init__(basis)
        check_meta_gga(basis, functional)
        self.functional = functional
        self._grid = Quadrature.of(basis, functional)
        core = basis.system.atomic_sum(Pseudopotential.core_tau_transform, basis.fields.m)
        self._core_tau = basis.vector(basis.fields.field(core))

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> Term | None:
        functional = recipe.functional
        return None if functional is None or functional.of_tau is None else cls(basis, functional)

    def at(self, density: Array, tau: Array) -> tuple[float, Array, Array]:
        """The energy, the local potential and v_τ."""
        assert self.functional.of_tau is not None
        basis, grid, xp = self.basis, self._grid, self.basis.xp
        spins = grid.spins(density + grid.core)
        both = grid.of_both_spins
        g_squared = basis.by_component(basis.g_squared)[0]
        slopes = [both(grid.values(spins, axis)) for axis in range(3)]
        energy, by_rho, by_sigma, by_laplacian, by_tau = self.functional.of_tau(
            xp,
            both(grid.values(spins)),
            grid.sigma(slopes),
            both(grid.values(-g_squared * spins)),
            both(grid.values(grid.spins(tau + self._core_tau))),
        )
        own = slice(len(spins))
        fluxes = [grid.flux(by_sigma, slope)[own] for slope in slopes]
        potential = grid.potential(by_rho[own], fluxes)
        of_laplacian = -g_squared * to_hartley(grid.fft.from_grid(by_laplacian[own]))
        potential = potential + basis.symmetrised(basis.spin.potential_of(of_laplacian).ravel())
        return grid.integral(float(energy.sum())), potential, grid.potential(by_tau[own], [])

    def evaluate(self, electrons: Electrons) -> Part:
        check_has_energy(self.functional)
        tau = kinetic_energy_density(self.basis, electrons.orbitals, electrons.occupations)
        energy, potential, v_tau = self.at(electrons.density, tau)
        return Part(energy, potential, TauOperator(self.basis, v_tau))
