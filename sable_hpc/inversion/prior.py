"""The prior: what the potential is taken to be where the density does not determine it.

Its mean is the guide, a fixed potential at the reference density; Zhao, Morrison and Parr (Phys. Rev. A 50,
2138) used Fermi and Amaldi's. Its metric is γ² + G², with a high-G penalty if it is band-limited.
"""

import re
from dataclasses import dataclass, replace

from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.dual.problem import DualProblem
from sable_hpc.errors import InputError
from sable_hpc.model.libxc import local_functional_named
from sable_hpc.model.libxc_names import built_in_twin
from sable_hpc.options import InversionOptions
from sable_hpc.records.inversion import Inversion
from sable_hpc.references.source import Reference
from sable_hpc.response.cut_off import high_g_penalty
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.xc import ExchangeCorrelation

_EXACT_EXCHANGE = re.compile(r"hf|hf\W.*", re.IGNORECASE)


@dataclass(frozen=True)
class Prior:
    guide: str
    gamma: float
    band_limited: bool | None  # None until the path in ε has looked for basis-set oscillations

    @classmethod
    def chosen(cls, reference: Reference, options: InversionOptions) -> "Prior":
        """What the options leave open. A given ε solves the paper's problem, which has neither addition."""
        is_automatic, limited = options.epsilon == "auto", options.band_limited
        if limited is None and not (is_automatic and reference.local is None):
            limited = is_automatic and not reference.local
        guide = options.guide or (default_guide(reference) if is_automatic else "none")
        return cls(guide, options.gamma or reference.basis.system.gamma, limited)

    @classmethod
    def of(cls, result: Inversion) -> "Prior":
        return cls(result.guide or "none", result.gamma, result.band_limited)

    @property
    def candidates(self) -> list["Prior"]:
        """If the metric is open: the paper's, unless it oscillates; and then the band-limited one."""
        return [self, replace(self, band_limited=True)] if self.band_limited is None else [self]

    def problem(
        self,
        basis: PlaneWaveBasis,
        density: Array,
        epsilon: float,
        alpha: float,
        xi: float,
        coupling: float = 0.0,
    ) -> DualProblem:
        guide = guide_potential(basis, self.guide, density)
        mean = None if guide is None else (1 - coupling) * guide
        penalty = high_g_penalty(basis, density) if self.band_limited else None
        return DualProblem(basis, density, epsilon, alpha, xi, self.gamma, mean, coupling, penalty)


def default_guide(reference: Reference) -> str:
    """LDA is smooth, and does not magnify noise.

    But a hybrid, or a Hubbard term, comes with a gradient functional whose high Fourier components are really
    there, and the density alone cannot give those back.
    """
    if not reference.basis.system.atoms:
        return "none"
    if reference.baseline_functional is not None:  # it leaves only the change of the potential to be found
        return built_in_twin(reference.baseline_functional) or "lda"
    name = reference.functional.strip()
    has_gradients = name and built_in_twin(name) != "lda" and not _EXACT_EXCHANGE.fullmatch(name)
    return "pbe" if has_gradients and reference.local is False and reference.error_bars is None else "lda"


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


def guide_fields(result: Inversion) -> tuple[Field, ...]:
    """The guide as the result's model had it: one field, or those of up and down."""
    basis = result.basis
    with basis.working():
        density = basis.vector(result.reference_components)
        guide = guide_potential(basis, result.guide or "none", density)
        return () if guide is None else basis.spin_field((1 - result.coupling) * guide).potentials()
