"""What the UPF file of an ultrasoft or PAW data set adds: augmentation charges, and partial waves."""

import re

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io.codes.upf_sections import first_numbers, is_true, section, sections, table
from sable_hpc.model.pseudopotential import PartialWaves


def _allowed(momenta: np.ndarray) -> np.ndarray:
    """Which L the product of each two projectors holds, (L, p, p)."""
    total = np.arange(2 * momenta.max() + 1)[:, None, None]
    first, second = momenta[:, None], momenta
    return (abs(first - second) <= total) & (total <= first + second) & ((total + first + second) % 2 == 0)


def _with_inner_polynomials(
    charges: np.ndarray, r: np.ndarray, radii: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """Inside each L's radius, r² Q is r^(L + 2) times a polynomial in r², of coefficients (p, p, L, n)."""
    for total in range(min(len(charges), len(radii))):
        inner = r[r < radii[total]]
        powers = inner ** (total + 2 + 2 * np.arange(coefficients.shape[-1]))[:, None]
        charges[total, :, :, : len(inner)] = coefficients[:, :, total] @ powers
    return charges


def charges_of_version_1(text: str, r: np.ndarray, momenta: np.ndarray) -> np.ndarray:
    """r² Q, as (L, p, p, r)."""
    body, allowed, count = section(text, "PP_QIJ")[1], _allowed(momenta), len(momenta)
    order = int(body.split()[0])
    polynomials = iter(sections(body, "PP_QFCOEF"))
    rest = re.sub(r"<PP_(RINNER|QFCOEF)>.*?</PP_\1>", "", body, flags=re.DOTALL)
    lines = iter(list(filter(str.strip, rest.splitlines()))[1:])
    radii = table(body, "PP_RINNER")[1::2] if order else np.zeros(0)
    charges, coefficients = np.zeros((*allowed.shape, len(r))), np.zeros((count, count, len(radii), order))
    for i, j in zip(*np.triu_indices(count), strict=True):
        next(lines), next(lines)  # the pair, and its integral
        words: list[str] = []
        while len(words) < len(r):
            words += next(lines).split()
        charges[:, i, j] = charges[:, j, i] = first_numbers(" ".join(words), "PP_QIJ", len(r))
        if order:
            values = first_numbers(next(polynomials)[1], "PP_QFCOEF", len(radii) * order)
            coefficients[i, j] = coefficients[j, i] = values.reshape(len(radii), order)
    if next(lines, None) is not None:
        raise InputError("it is damaged: its PP_QIJ has more rows than its pairs of projectors need")
    return _with_inner_polynomials(charges, r, radii, coefficients) * allowed[..., None]


def charges_of_version_2(text: str, r: np.ndarray, momenta: np.ndarray) -> np.ndarray:
    """r² Q, as (L, p, p, r)."""
    attributes, body = section(text, "PP_AUGMENTATION")
    allowed, count = _allowed(momenta), len(momenta)
    charges, listed = np.zeros((*allowed.shape, len(r))), sections(body, r"PP_QIJL?(?:\.\d+)+")
    if not listed:
        raise InputError("it has no augmentation charges: it is damaged or cut off")
    given = np.zeros_like(allowed)
    for own, values in listed:
        i, j, *total = (int(word) for word in own["tag"].split(".")[1:])
        which = total[0] if total else slice(None)
        given[which, i - 1, j - 1] = given[which, j - 1, i - 1] = True
        if not is_true(own.get("is_null", "")):
            charge = first_numbers(values, own["tag"], len(r))
            charges[which, i - 1, j - 1] = charges[which, j - 1, i - 1] = charge
    for total, i, j in np.argwhere(np.triu(allowed & ~given)):
        name = f"PP_QIJL.{i + 1}.{j + 1}.{total}" if "PP_QIJL" in body else f"PP_QIJ.{i + 1}.{j + 1}"
        raise InputError(f"it is damaged: its {name} is missing")
    if (order := int(attributes.get("nqf", 0))) and not is_true(attributes.get("q_with_l", "")):
        radii = table(body, "PP_RINNER")
        coefficients = table(body, "PP_QFCOEF", count**2 * len(radii) * order).reshape(
            count, count, -1, order
        )
        upper = np.triu(np.ones((count, count), bool))[:, :, None, None]  # Fortran's order swaps the two
        charges = _with_inner_polynomials(
            charges, r, radii, np.where(upper, coefficients.swapaxes(0, 1), coefficients)
        )
    return charges * allowed[..., None]


def read_partial_waves(text: str, r: np.ndarray, count: int) -> PartialWaves:
    last = int(section(text, "PP_AUGMENTATION")[0]["cutoff_r_index"])
    body = section(text, "PP_FULL_WFC")[1]
    inside = np.arange(len(r)) < last

    def waves(name: str) -> np.ndarray:
        return inside * np.array([table(body, rf"{name}\.{place + 1}", len(r)) for place in range(count)])

    return PartialWaves(
        all_electron=waves("PP_AEWFC"),
        smooth=waves("PP_PSWFC"),
        core=table(text, "PP_AE_NLCC", len(r)),
        occupations=table(text, "PP_OCCUPATIONS", count),
        radius=float(r[last - 1]),
    )
