"""Fixed potentials, taken at the reference density, that leave less for the penalty to find.

Zhao, Morrison and Parr (Phys. Rev. A 50, 2138) used Fermi and Amaldi's.
"""

import re

from sable_hpc.analysis.results import Inversion
from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.errors import InputError
from sable_hpc.model.libxc import local_functional_named
from sable_hpc.references.source import Reference
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.xc import ExchangeCorrelation

# As the codes spell them: the local density approximation, and exact exchange with no functional.
_LDA = re.compile(
    r"(lda|pz|pw|vwn|svwn5?|lda, ?(pw|pz|vwn)|sla\W+(pz|pw|vwn)(\W+nogx\W+nogc)?)", re.IGNORECASE
)
_PBE = re.compile(r"(pbe|pbe, ?pbe|sla\W+pw\W+pb[xe]\W+pb[ce])", re.IGNORECASE)
_EXACT_EXCHANGE = re.compile(r"hf|hf\W.*", re.IGNORECASE)


def default_guide(reference: Reference, epsilon: float | str) -> str:
    """A given ε solves the paper's problem, which has none.

    LDA is smooth, and does not magnify noise. But a hybrid, or a Hubbard term, comes with a gradient
    functional whose short waves are really there, and the density alone cannot give those back.
    """
    if epsilon != "auto" or not reference.basis.system.atoms:
        return "none"
    if reference.baseline_functional is not None:  # it leaves only the change of the potential to be found
        return built_in_twin(reference.baseline_functional) or "lda"
    name = reference.functional.strip()
    has_gradients = name and not _LDA.fullmatch(name) and not _EXACT_EXCHANGE.fullmatch(name)
    return "pbe" if has_gradients and reference.local is False and reference.error_bars is None else "lda"


def built_in_twin(name: str) -> str | None:
    """ "lda" or "pbe", for any spelling or parametrisation of those."""
    return "lda" if _LDA.fullmatch(name.strip()) else "pbe" if _PBE.fullmatch(name.strip()) else None


def guide_notes(reference: Reference, guide: str) -> list[str]:
    own, guiding = ((built_in_twin(name) or name.strip().lower()) for name in (reference.functional, guide))
    is_own = own == guiding
    if not (reference.local and is_own):
        return []
    return [
        f"the guide, {guide}, is the functional that made the density, so it hands over the answer. To test "
        "the inversion, name another guide, or none"
    ]


def check_guide(basis: PlaneWaveBasis, name: str | None) -> None:
    if name not in (None, "none", "fermi-amaldi"):
        local_functional_named(str(name))
        if basis.system.dimension != 3:
            raise InputError(f'the guide {name!r} needs three dimensions: use "fermi-amaldi" or "none"')


def _fermi_amaldi(basis: PlaneWaveBasis, density: Array) -> Array:
    """-v_H / N, with N the electrons of one cell; for two densities, that of each spin by itself."""
    system, kernel = basis.system, basis.by_component(basis.hartree_kernel)[0]
    if basis.spin.channels == 1:
        return -basis.hartree_kernel * density / system.electrons
    spins = basis.spin.densities(basis.by_component(density))
    potentials = basis.xp.stack(
        [-kernel * spins[i] / (count or 1) for i, count in enumerate(system.bands_filled)]
    )
    return basis.spin.potential_of(potentials).ravel()


def guide_potential(basis: PlaneWaveBasis, name: str, density: Array) -> Array | None:
    """`name` is "none", "fermi-amaldi" or a functional's."""
    check_guide(basis, name)
    if name == "none":
        return None
    if name == "fermi-amaldi":
        return _fermi_amaldi(basis, density) * basis.varying
    return ExchangeCorrelation(basis, local_functional_named(name)).at(density)[1] * basis.varying


def functional_potential(basis: PlaneWaveBasis, name: str, density: SpinField) -> SpinField:
    return basis.spin_field(
        ExchangeCorrelation(basis, local_functional_named(name)).at(basis.vector(density))[1]
    )


def guide_fields(result: Inversion) -> tuple[Field, ...]:
    """The guide as the result's model had it: one field, or those of up and down."""
    basis = result.basis
    with basis.working():
        density = basis.vector(result.reference_components)
        guide = guide_potential(basis, result.guide or "none", density)
        return () if guide is None else basis.spin_field((1 - result.coupling) * guide).potentials()
