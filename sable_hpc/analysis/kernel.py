"""The static exchange-correlation kernel, from a density that a small potential has perturbed.

    f_xc(q) = 1 / χ₀ - 1 / χ - w(q),   χ = δρ / δv_ext,   χ₀ = δρ / δv_s

Moroni, Ceperley and Senatore, Phys. Rev. Lett. 75, 689; Moldabekov, Böhme, Vorberger, Blaschke and Dornheim,
J. Chem. Theory Comput. 19, 1286. χ is taken from the reference density and χ₀ from the inversion's own, so
that the regularisation, which holds back both δρ and δv_s, cancels.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.analysis.fourier import Probe, density_per_potential, places_of, pooled_squares
from sable_hpc.analysis.levels import Changes, require_levels
from sable_hpc.basis.error_band import COVERAGE
from sable_hpc.errors import InputError
from sable_hpc.records.inversion import Inversion

_NO_PERTURBATION = 1e-9  # hartree
_LINEAR = 0.25  # of the mean density: the most by which it may move anywhere
_SIGNIFICANT = 2.0  # half-widths, by which a density must have moved for its reciprocal to mean anything


@dataclass(frozen=True, kw_only=True)
class Kernel:
    """At one q, in atomic units. Each `_error` is a half-width, and leaves out non-linear response.

    Attributes:
        m: The integers of q = m · (b1, b2, b3).
        q: Its length.
        f_xc: δv_xc / δρ. None if it is withheld.
        f_xc_error: Its half-width.
        local_field_factor: G = -f_xc / w(q), with w the interaction.
        local_field_factor_error: Its half-width.
        chi: δρ / δv_ext, of the reference density.
        chi_error: Its half-width.
        chi0: δρ / δv_s. In a solid it includes the local fields, unlike χ₀(G, G).
        chi0_error: Its half-width.
        withheld: Why there is no `f_xc`.
    """

    m: tuple[int, ...]
    q: float
    f_xc: float | None
    f_xc_error: float | None
    local_field_factor: float | None
    local_field_factor_error: float | None
    chi: float
    chi_error: float
    chi0: float
    chi0_error: float
    withheld: str | None


def _check(perturbed: Inversion, unperturbed: Inversion | None) -> None:
    for each in filter(None, (perturbed, unperturbed)):
        if not isinstance(each, Inversion):
            raise InputError(f"a kernel comes from inversions, not from a {type(each).__name__}")
        require_levels(each)
        each.require_v_xc("it gives no kernel")
        if Changes.of(each) is None:
            raise InputError("the result holds no errors: it did not converge, or is of an older version")
    if unperturbed is None and perturbed.basis.system.atoms:
        raise InputError("a solid's kernel needs the unperturbed inversion too")
    if unperturbed is not None and not unperturbed.basis.fields.matches(perturbed.basis.fields):
        raise InputError("the two inversions must have the same cell and cut-off")


def _variances(result: Inversion, place: int, phase: complex, chi0: float) -> tuple[float, float]:
    """Of the reference's wave; and of v_s's wave less what goes with the density's by `chi0`."""
    basis, kept, changes = result.basis, result.error_fields, Changes.of(result)
    assert kept is not None and changes is not None
    noise = kept.of_density[:, 0]
    # Only the half of the noise that is in phase with the perturbation counts.
    of_v_xc = max(((noise[:, place] / phase).real ** 2).sum(), pooled_squares(result, noise)[place] / 2)
    factor = density_per_potential(result, np.full(len(basis.fields.m), abs(chi0)))[place]
    with basis.working():
        probe = Probe(result, place)
        wave = phase.real * probe.cosine - phase.imag * probe.sine
        beside = changes.paired(basis.vector(wave) - probe.response(wave) / chi0) / basis.system.cell.volume
    return of_v_xc * factor**2 + (kept.uniform * factor / COVERAGE) ** 2, float(beside @ beside)


def _at(place: int, perturbed: Inversion, unperturbed: Inversion | None) -> Kernel:
    def change(name: str) -> complex:
        before = 0.0 if unperturbed is None else getattr(unperturbed, name).coefficients[place]
        return complex(getattr(perturbed, name).coefficients[place] - before)

    space, push = perturbed.basis.fields, abs(change("v_ext"))
    m, interaction = (
        space.m[place].tolist(),
        float(perturbed.basis.system.interaction(space.g_squared)[place]),
    )
    if push < _NO_PERTURBATION:
        raise InputError(f"the external potential has no perturbation at m = {m}")
    phase = change("v_ext") / push
    given, fitted, v_s = ((change(name) / phase).real for name in ("reference", "density", "v_s"))
    if not (given and fitted and v_s):
        raise InputError(f"the density does not answer the perturbation at m = {m}")
    chi0 = fitted / v_s
    variances = [_variances(each, place, phase, chi0) for each in filter(None, (perturbed, unperturbed))]
    of_density, of_v_s = (COVERAGE * np.sqrt(np.sum(variances, axis=0))).tolist()
    moved = perturbed.density - (perturbed.density.mean if unperturbed is None else unperturbed.density)
    value, error, withheld = None, None, None
    if np.abs(np.asarray(moved)).max() > _LINEAR * perturbed.density.mean:
        withheld = "the density is too far from the unperturbed one for linear response"
    elif abs(given) <= _SIGNIFICANT * of_density:
        withheld = "the density's response is lost in its error: perturb it more"
    else:
        value = 1 / chi0 - push / given - interaction
        of_chi = push / (abs(given) - of_density) - push / abs(given)
        error = float(np.hypot(of_chi, of_v_s / fitted))
    return Kernel(
        m=tuple(m),
        q=float(space.g_squared[place] ** 0.5),
        f_xc=value,
        f_xc_error=error,
        local_field_factor=-value / interaction if value is not None and interaction else None,
        local_field_factor_error=error / interaction if error is not None and interaction else None,
        chi=given / push,
        chi_error=of_density / push,
        chi0=chi0,
        chi0_error=abs(chi0 * of_v_s / v_s),
        withheld=withheld,
    )


def kernel(
    perturbed: Inversion, unperturbed: Inversion | None = None, *, m: Any = None
) -> tuple[Kernel, ...]:
    """The static kernel of the total density, at each wave vector of a small perturbation.

    Args:
        perturbed: The inversion of a system whose `potential` includes the perturbation.
        unperturbed: That of the system without it. A gas needs none.
        m: The Miller indices (n, d). By default they are all that the perturbation has.
    """
    _check(perturbed, unperturbed)
    places = places_of(perturbed.basis, m)
    if m is None:
        push = perturbed.v_ext if unperturbed is None else perturbed.v_ext - unperturbed.v_ext
        places = places[np.abs(push.coefficients[places]) > _NO_PERTURBATION]
    if not places.size:
        raise InputError("the external potential has no perturbation: give it as the system's potential")
    return tuple(_at(place, perturbed, unperturbed) for place in places.tolist())
