"""Fock exchange: K_GG'(k) = (1 / NΩ) Σ_q Σ_g w(k - q + g) P_{G-g,G'-g}(q), among orbitals of one spin.

Its energy is -(1/2) Σ f ⟨u|K|u⟩ over the electrons, with P = Σ_n f_n |u_n⟩⟨u_n|.
"""

from sable_hpc.basis.layout import overlap
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.model.interaction import Mixture
from sable_hpc.runtime.backend import Array, dagger
from sable_hpc.runtime.comm import shares
from sable_hpc.terms.exchange_chain import ChainExchange
from sable_hpc.terms.exchange_kernel import Kernel
from sable_hpc.terms.exchange_mutual import mutual_exchange, pays
from sable_hpc.terms.exchange_pairs import PairExchange
from sable_hpc.terms.low_rank import GivenVectors, LowRank
from sable_hpc.terms.term import Action, Electrons, Part, Recipe, Term


def check_exchange(basis: PlaneWaveBasis) -> None:
    if basis.system.is_augmented:
        raise InputError(
            "Fock exchange, and so Hartree-Fock, hybrids, the OEP, RPA, FCI and CCSD, need norm-conserving "
            "pseudopotentials: these are ultrasoft or PAW"
        )


def compress(
    basis: PlaneWaveBasis, orbitals: Array, exchanged: Array, weight: float, exact: Action | None = None
) -> LowRank:
    """-λ K, exact on the orbitals whose K is given, by adaptive compression (Lin, J. Chem. Theory
    Comput. 12, 2242).

    Only the lower triangle is read, so errors in the later rows leave it exact on the earlier orbitals.
    """
    matrix, rows = overlap(exchanged, orbitals), basis.xp.arange(orbitals.shape[1])
    lower = matrix * ((rows[:, None] > rows) + 0.5 * (rows[:, None] == rows))
    values, vectors = basis.backend.eigh(lower + dagger(lower))
    # K is positive, but need not be definite: it vanishes for a spin without electrons.
    safe = basis.xp.maximum(values, 1e-14 * values[:, -1:] + 1e-300)
    projectors = (vectors.conj() * safe[:, None, :] ** -0.5).swapaxes(1, 2) @ exchanged
    return LowRank(basis, GivenVectors(projectors), basis.xp.full(orbitals.shape[1], -weight), exact)


class Exchange(Term):
    """With a `target`, K is wanted at that basis's k-points. A hybrid's `mixture` is part of K itself.

    A `kernel` takes the place of the system's own, in three dimensions.
    """

    name = "exchange"
    needs_orbitals = True

    def __init__(
        self,
        basis: PlaneWaveBasis,
        weight: float = 1.0,
        target: PlaneWaveBasis | None = None,
        mixture: Mixture | None = None,
        kernel: Kernel | None = None,
    ) -> None:
        super().__init__(basis, weight)
        check_exchange(basis)
        self.target = target or basis
        pairs = len(basis.k_fractional) * basis.occupied * basis.band_count
        by_diagonals = basis.system.dimension == 1 and not basis.matrix_free and pairs > basis.size
        self.mixture = mixture or Mixture()
        self._builder: ChainExchange | PairExchange
        if by_diagonals:
            self._builder = ChainExchange(basis, self.target)
        else:
            self._builder = PairExchange(basis.for_exchange, self.target.for_exchange, self.mixture, kernel)

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> Term | None:
        if not recipe.weights.lambda_x or not basis.system.strength:
            return None
        mixture = None if recipe.functional is None else recipe.functional.exact_exchange
        return cls(basis, recipe.weights.lambda_x, mixture=mixture)

    def build(self, orbitals: Array, occupations: Array) -> Action:
        """K of orbitals on the mesh, whose occupations may have either sign."""
        k, mask, xp = self.target.k, self.target.mask, self.basis.xp
        actions = [self._builder.build(orbitals, occupations, spin) for spin in range(k.spins)]

        def on_all(targets: Array) -> Array:
            parts = [action(targets[k.mine_of_spin(spin)]) for spin, action in enumerate(actions)]
            return parts[0] if k.spins == 1 else xp.concatenate(parts)

        def apply(targets: Array) -> Array:
            result = on_all(targets) if k.team.size == 1 else self._shared(on_all, targets)
            return result if mask is None else result * mask[:, None]

        return apply

    def _shared(self, action: Action, targets: Array) -> Array:
        """Each rank of a team takes some of its block's bands."""
        team, backend = self.target.k.team, self.basis.backend
        own = targets[:, shares(targets.shape[1], team.size)[team.rank]]
        done = action(own) if own.shape[1] else own.astype(complex)
        return backend.to_device(team.concatenate(backend.to_host(done[0])))[None]

    def _on_own(self, orbitals: Array, occupations: Array, exact: Action) -> Array:
        basis, pairs, bands = self.basis, self._builder, occupations.shape[1]
        if not isinstance(pairs, PairExchange) or not pays(basis, bands):
            return exact(orbitals)
        own = basis.xp.concatenate(
            [mutual_exchange(pairs, orbitals, occupations, spin) for spin in range(basis.k.spins)]
        )
        own = own if basis.mask is None else own * basis.mask[:, None]
        return (
            own
            if bands == orbitals.shape[1]
            else basis.xp.concatenate([own, exact(orbitals[:, bands:])], axis=1)
        )

    def evaluate(self, electrons: Electrons) -> Part:
        orbitals = electrons.orbitals.whole()
        f = electrons.occupations
        exact = self.build(orbitals, f)
        exchanged = self._on_own(orbitals, f, exact)
        energy = -self.basis.k.trace(f, (exchanged * orbitals.conj()).real.sum(axis=2)) / 2
        operator = compress(self.basis, orbitals, exchanged, self.weight, exact)
        return Part(
            energy, operator=operator, applied=Orbitals.from_whole(self.basis, -self.weight * exchanged)
        )
