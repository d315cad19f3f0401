"""Pseudopotentials in the Unified Pseudopotential Format, versions 1 and 2. Its energies are in rydberg."""

import re
from dataclasses import replace

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io.codes import upf_augmentation
from sable_hpc.io.codes.upf_sections import first_numbers, is_true, section, sections, table
from sable_hpc.io.text import numbers_in
from sable_hpc.model.pseudopotential import Pseudopotential

_RYDBERG = 0.5
_MESH_LINE = 9  # of the header of version 1, from 0
_AFTER_BETA = 3  # in version 1, two radii and a label may follow a projector
Projectors = list[tuple[int, np.ndarray]]  # l, and r β


def _header(text: str) -> dict[str, str]:
    """With the names of version 2."""
    attributes, body = section(text, "PP_HEADER")
    if len(attributes) > 1:
        for key in ("element", "pseudo_type", "core_correction", "z_valence", "mesh_size", "number_of_proj"):
            if key not in attributes and (key != "number_of_proj" or "<PP_BETA" in text):
                raise InputError(f"it is damaged: its PP_HEADER has no {key}")
        return attributes
    lines = [line.split() for line in body.strip().splitlines() if line.strip()]
    sizes = next((place for place, words in enumerate(lines) if "points" in " ".join(words).lower()), None)
    if sizes != _MESH_LINE:
        raise InputError(f"it is damaged: line {_MESH_LINE + 1} of its PP_HEADER is not the size of the mesh")
    return {
        "version": "1",
        "element": lines[1][0],
        "pseudo_type": lines[2][0],
        "core_correction": lines[3][0],
        "z_valence": lines[5][0],
        "mesh_size": lines[sizes][0],
        "number_of_wfc": lines[sizes + 1][0],
        "number_of_proj": lines[sizes + 1][1],
    }


def _kind(header: dict[str, str]) -> str:
    kind = header.get("pseudo_type", "NC").upper()
    if kind == "PAW" or is_true(header.get("is_paw", "")):
        if "version" in header:
            raise InputError("it is a PAW data set in version 1 of UPF: convert it with upfconv.x -u")
        return "PAW"
    if kind.startswith("US") or is_true(header.get("is_ultrasoft", "")):
        return "ultrasoft"
    if kind not in ("NC", "SL"):
        what = "a bare Coulomb potential" if kind == "1/R" else f"of the unknown type {kind!r}"
        raise InputError(f"it is {what}: use a norm-conserving, ultrasoft or PAW data set")
    return "norm-conserving"


def _projectors_of_version_1(text: str, count: int) -> tuple[Projectors, np.ndarray]:
    projectors, coupling = [], np.zeros((count, count))
    for _, body in sections(text, "PP_BETA"):
        first, second, rest = body.strip().split("\n", 2)
        projectors.append(
            (int(first.split()[1]), first_numbers(rest, "PP_BETA", int(second.split()[0]), _AFTER_BETA))
        )
    lines = section(text, "PP_DIJ")[1].strip().splitlines()
    if len(lines) - 1 != int(lines[0].split()[0]):
        raise InputError(
            f"it is damaged: its PP_DIJ has {len(lines) - 1} rows, and not {lines[0].split()[0]}"
        )
    for line in lines[1:]:
        i, j, value = first_numbers(line, "PP_DIJ", 3)
        coupling[int(i) - 1, int(j) - 1] = coupling[int(j) - 1, int(i) - 1] = value
    return projectors, coupling


def _projectors_of_version_2(text: str, count: int, size: int, sphere: int) -> tuple[Projectors, np.ndarray]:
    """pw.x integrates all of them out to the largest of their radii, and of a PAW `sphere`."""
    listed, projectors = sections(text, r"PP_BETA\.[\d*]+"), []
    last = max([sphere, *(int(attributes.get("cutoff_radius_index", 0)) or size for attributes, _ in listed)])
    for attributes, body in listed:
        values = numbers_in(body, "PP_BETA")
        if len(values) != (stated := int(attributes.get("size", size))) and len(values) != size:
            raise InputError(
                f"it is damaged: its {attributes['tag']} has {len(values)} values, and not {stated}"
            )
        projectors.append((int(attributes["angular_momentum"]), values[:last]))
    return projectors, table(text, "PP_DIJ", count**2).reshape(count, count)


def _total_momenta(text: str, header: dict[str, str], count: int) -> list[float]:
    """The j of each projector, if the file is fully relativistic."""
    if is_true(header.get("has_so", "")):
        found = [float(attributes["jjj"]) for attributes, _ in sections(text, r"PP_RELBETA\.[\d*]+")]
        if len(found) != count:
            raise InputError("it has spin-orbit coupling, but its PP_SPIN_ORB is damaged or cut off")
        return found
    if "version" not in header or not sections(text, "PP_ADDINFO"):
        return []
    lines = section(text, "PP_ADDINFO")[1].strip().splitlines()[int(header["number_of_wfc"]) :]
    found = [float(line.split()[1]) for line in lines[:count]]
    return found if any(found) else []


def _averaged_over_j(
    projectors: Projectors, coupling: np.ndarray, totals: list[float]
) -> tuple[Projectors, np.ndarray] | None:
    """As pw.x does without spin-orbit coupling: each pair of j becomes one projector, weighted by 2j + 1.

    None if they do not come in such pairs.
    """
    merged, diagonal, places = [], [], iter(range(len(projectors)))
    for first in places:
        momentum = projectors[first][0]
        pair = [first, next(places, first)] if momentum else [first]
        shares = np.array([(totals[i] + 0.5) / (2 * momentum + 1) for i in pair])
        strengths = coupling[pair, pair]
        if (
            abs(shares.sum() - 1) > 1e-6
            or projectors[pair[-1]][0] != momentum
            or strengths.prod() < 0 < momentum
        ):
            return None
        diagonal.append(shares @ strengths)
        factors = shares * np.sqrt(strengths / (diagonal[-1] or 1.0))
        size = max(len(projectors[i][1]) for i in pair)
        padded = [np.pad(projectors[i][1], (0, size - len(projectors[i][1]))) for i in pair]
        merged.append((momentum, factors @ padded))
    return merged, np.diag(diagonal)


def _read(text: str) -> Pseudopotential:
    header = _header(text)
    kind, old = _kind(header), "version" in header
    size, count = int(header["mesh_size"]), int(header.get("number_of_proj", 0))
    r = table(text, "PP_R", size)
    waves = upf_augmentation.read_partial_waves(text, r, count) if kind == "PAW" else None
    sphere = 0 if waves is None else int((r <= waves.radius).sum())
    projectors: Projectors = []
    coupling, charges = np.zeros((0, 0)), None
    if count and old:
        projectors, coupling = _projectors_of_version_1(text, count)
    elif count:
        projectors, coupling = _projectors_of_version_2(text, count, size, sphere)
    if len(projectors) != count:
        raise InputError(f"it has {len(projectors)} of its {count} projectors")
    totals = _total_momenta(text, header, count)
    if kind != "norm-conserving" and count:
        reader = upf_augmentation.charges_of_version_1 if old else upf_augmentation.charges_of_version_2
        charges = reader(text, r, np.array([momentum for momentum, _ in projectors]))
        charges[..., sphere or max(len(values) for _, values in projectors) :] = 0
    if not all(
        abs(abs(j - momentum) - 0.5) < 1e-6 and j > 0
        for j, (momentum, _) in zip(totals, projectors, strict=False)
    ):
        raise InputError("it is damaged: a projector's j is not its l ± ½")

    def made_of(projectors: Projectors, coupling: np.ndarray, totals: list[float]) -> Pseudopotential:
        return Pseudopotential.from_tables(
            header["element"],
            float(numbers_in(header["z_valence"], "z_valence")[0]),
            r,
            table(text, "PP_RAB", size),
            _RYDBERG * table(text, "PP_LOCAL", size),
            projectors,
            _RYDBERG * coupling,
            table(text, "PP_NLCC", size) if is_true(header.get("core_correction", "")) else None,
            table(text, "PP_RHOATOM", size),
            charges,
            waves,
            totals,
        )

    whole = made_of(projectors, coupling, totals)
    averaged = _averaged_over_j(projectors, coupling, totals) if totals and charges is None else None
    return whole if averaged is None else replace(made_of(*averaged, []), relativistic=whole)


def _without_comments(text: str) -> str:
    return re.sub(r"\n\s*\n", "\n", re.sub(r"<PP_INFO>.*?</PP_INFO>|<!--.*?-->", "", text, flags=re.DOTALL))


def atomic_orbitals(text: str, has_spinors: bool) -> int:
    """How many pw.x makes of the file's. It skips those of negative occupation."""
    text = _without_comments(text)
    header = _header(text)
    if "version" in header:
        shells = re.findall(r"^\s*\w+\s+(\d)\s+(\S+)\s+Wavefunction\s*$", text, re.MULTILINE)
    else:
        shells = [(each["l"], each.get("occupation", "0")) for each, _ in sections(text, r"PP_CHI\.[\d*]+")]
    momenta = np.array([int(each) for each, held in shells if not held.startswith("-")], dtype=int)
    # A fully relativistic file lists each l above 0 twice, once for each j.
    is_twice = (momenta > 0) & bool(_total_momenta(text, header, int(header.get("number_of_proj", 0))))
    return round(((2 * momenta + 1) / (1 + is_twice)).sum()) * (1 + has_spinors)


def read_upf(text: str) -> Pseudopotential:
    try:
        return _read(_without_comments(text))
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"it is damaged: the attribute {error} is missing") from None
    except (IndexError, StopIteration):
        raise InputError("it is damaged: a section has fewer lines or words than the format needs") from None
    except ValueError as error:
        raise InputError(f"it is damaged: a count or a size cannot be read ({error})") from None
