"""Fock exchange: K_GG'(k) = (1 / NΩ) Σ_q Σ_g w(k - q + g) P_{G-g,G'-g}(q), among orbitals of one spin.

Its energy is -(1/2) Σ f ⟨u|K|u⟩ over the electrons, with P = Σ_n f_n |u_n⟩⟨u_n|.
"""

from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.model.interaction import Mixture
from sable_hpc.runtime.backend import Array, dagger
from sable_hpc.terms.exchange_chain import ChainExchange
from sable_hpc.terms.exchange_kernel import Kernel
from sable_hpc.terms.exchange_mutual import MutualExchange, pays
from sable_hpc.terms.exchange_pairs import PairExchange
from sable_hpc.terms.exchange_sources import Sources
from sable_hpc.terms.low_rank import GivenVectors, LowRank
from sable_hpc.terms.term import Electrons, OnOrbitals, Part, Recipe, Term


def check_exchange(basis: PlaneWaveBasis) -> None:
    if basis.system.is_augmented:
        raise InputError(
            "Fock exchange, and so Hartree-Fock, hybrids, the OEP, RPA, FCI and CCSD, need norm-conserving "
            "pseudopotentials: these are ultrasoft or PAW"
        )


def compress(
    basis: PlaneWaveBasis,
    orbitals: Orbitals,
    exchanged: Orbitals,
    weight: float,
    exact: OnOrbitals | None = None,
) -> LowRank:
    """-λ K, exact on the orbitals whose K is given, by adaptive compression (Lin, J. Chem. Theory
    Comput. 12, 2242).

    Only the lower triangle is read, so errors in the later rows leave it exact on the earlier orbitals.
    """
    matrix, rows = exchanged.overlap(orbitals), basis.xp.arange(orbitals.count)
    lower = matrix * ((rows[:, None] > rows) + 0.5 * (rows[:, None] == rows))
    values, vectors = basis.backend.eigh(lower + dagger(lower))
    # K is positive, but need not be definite: it vanishes for a spin without electrons.
    safe = basis.xp.maximum(values, 1e-14 * values[:, -1:] + 1e-300)
    amounts = exchanged.layout.broadcast((vectors.conj() * safe[:, None, :] ** -0.5).swapaxes(1, 2))
    return LowRank(
        basis, GivenVectors(exchanged.combined(amounts)), basis.xp.full(orbitals.count, -weight), exact
    )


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

    def _shared_like(self, orbitals: Orbitals, whole: Array) -> Orbitals:
        """From K on those of their bands that this rank transforms."""
        layout, mask = orbitals.layout, self.target.mask
        whole = whole if mask is None else whole * mask[:, None]
        return orbitals.like(layout.narrowed(layout.from_own_bands(whole, orbitals.count)))

    def build(self, orbitals: Orbitals, occupations: Array) -> OnOrbitals:
        """K of orbitals on the mesh, whose occupations may have either sign. Both steps are collective."""
        action = self._builder.build(orbitals, occupations)
        return lambda targets: self._shared_like(targets, action(targets.layout.to_own_bands(targets.rows)))

    def _on_own(self, orbitals: Orbitals, occupations: Array, exact: OnOrbitals) -> Orbitals:
        pairs, bands = self._builder, occupations.shape[1]
        if not isinstance(pairs, PairExchange) or not pays(self.basis, bands):
            return exact(orbitals)
        whole = MutualExchange(pairs, Sources(self.basis, orbitals, occupations, bands)).on_sources()
        own = self._shared_like(orbitals.first(bands), whole)
        return own if bands == orbitals.count else own.joined(exact(orbitals.bands(slice(bands, None))))

    def evaluate(self, electrons: Electrons) -> Part:
        orbitals, f = electrons.orbitals, electrons.occupations
        exact = self.build(orbitals, f)
        exchanged = self._on_own(orbitals, f, exact)
        energy = -self.basis.k.trace(f, exchanged.dots(orbitals)) / 2
        operator = compress(self.basis, orbitals, exchanged, self.weight, exact)
        return Part(energy, operator=operator, applied=exchanged * -self.weight)
