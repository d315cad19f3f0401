"""A system's pseudopotentials as UPF files: the very ones that were read, or else from their tables."""

import re
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io.codes.upf import atomic_orbitals
from sable_hpc.model.atoms import chemical_symbol
from sable_hpc.model.pseudo_atom import pseudo_atom
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.model.system import System

_IN_RYDBERG = 2.0


@dataclass(frozen=True)
class UpfFile:
    label: str  # of the species, as pw.x can hold it
    name: str
    text: str
    orbitals: int  # atomic ones, on which projwfc.x projects


def _tag(name: str, values: np.ndarray | None = None, **attributes: Any) -> str:
    if values is not None:
        attributes = {"type": "real", "size": values.size, "columns": 4} | attributes
    head = "\n".join([f"<{name}", *(f' {key}="{value}"' for key, value in attributes.items())])
    if values is None:
        return head + "/>"
    words = [f"{each:.15e}" for each in np.where(np.abs(values) < 1e-90, 0, values).ravel()]
    return "\n".join(
        [head + ">", *(" ".join(words[i : i + 4]) for i in range(0, len(words), 4)), f"</{name}>"]
    )


def _with_j(momenta: np.ndarray, totals: np.ndarray | None) -> list[tuple[int, float]]:
    """The places of functions with their j. One that stands for both j is listed for each."""
    if totals is None:
        return [(place, 0.0) for place in range(len(momenta))]
    both = ([j] if j else {abs(each - 0.5), each + 0.5} for each, j in zip(momenta, totals, strict=True))
    return [(place, j) for place, some in enumerate(both) for j in sorted(some)]


def _from_tables(own: Pseudopotential) -> str:
    """With the orbitals of the free pseudo-atom, which its own file did not have."""
    atom, momenta, has_j = pseudo_atom(own), own.angular_momenta, own.total_momenta is not None
    projectors = _with_j(momenta, own.total_momenta)
    orbitals = _with_j(atom.angular_momenta, 0 * atom.angular_momenta if has_j else None)
    highest = int(momenta.max(initial=0))
    header: dict[str, Any] = {"generated": "by sable_hpc", "element": chemical_symbol(own.element)}
    header |= {"pseudo_type": "NC", "relativistic": "full" if has_j else "scalar", "has_so": str(has_j)[0]}
    header |= dict.fromkeys(("is_ultrasoft", "is_paw", "is_coulomb", "has_wfc", "has_gipaw"), "F")
    header |= {"core_correction": str(own.core.any())[0], "functional": "NOX-NOC"}
    header |= {"z_valence": own.valence, "l_max": highest, "l_max_rho": 2 * highest, "l_local": -1}
    header |= {"mesh_size": len(own.r), "number_of_wfc": len(orbitals), "number_of_proj": len(projectors)}
    lines = ['<UPF version="2.0.1">', "<PP_INFO>", "</PP_INFO>", _tag("PP_HEADER", **header), "<PP_MESH>"]
    lines += [_tag("PP_R", own.r), _tag("PP_RAB", own.grid.steps), "</PP_MESH>"]
    lines += [_tag("PP_NLCC", own.core)] * bool(own.core.any())
    lines += [_tag("PP_LOCAL", _IN_RYDBERG * own.local), "<PP_NONLOCAL>"]
    for index, (place, _) in enumerate(projectors, 1):
        about = {"index": index, "angular_momentum": momenta[place], "cutoff_radius_index": len(own.r)}
        lines.append(_tag(f"PP_BETA.{index}", own.projectors[place], **about))
    strengths = np.diag(own.coupling)[[place for place, _ in projectors]]
    lines += [_tag("PP_DIJ", _IN_RYDBERG * np.diag(strengths)), "</PP_NONLOCAL>", "<PP_PSWFC>"]
    coupled = []
    for index, (place, j) in enumerate(orbitals, 1):
        momentum = int(atom.angular_momenta[place])
        shell = momentum + 1 + int((atom.angular_momenta[:place] == momentum).sum())
        share = (j + 0.5) / (2 * momentum + 1) if has_j else 1.0
        about = {"index": index, "label": f"{shell}{'SPDF'[momentum]}", "l": momentum}
        about["occupation"] = share * atom.occupations[place]
        lines.append(_tag(f"PP_CHI.{index}", atom.orbitals[place], **about))
        coupled.append(_tag(f"PP_RELWFC.{index}", index=index, nn=shell, lchi=momentum, jchi=j))
    lines += ["</PP_PSWFC>", _tag("PP_RHOATOM", atom.occupations @ atom.orbitals**2)]
    for index, (place, j) in enumerate(projectors, 1):
        coupled.append(_tag(f"PP_RELBETA.{index}", index=index, lll=momenta[place], jjj=j))
    return "\n".join([*lines, *["<PP_SPIN_ORB>", *coupled, "</PP_SPIN_ORB>"] * has_j, "</UPF>", ""])


def _text(own: Pseudopotential) -> str:
    """A file without atomic orbitals would not serve projwfc.x."""
    text = None if own.packed_upf is None else zlib.decompress(own.packed_upf.tobytes()).decode()
    if own.augmentation is None:
        return text if text is not None and atomic_orbitals(text, False) else _from_tables(own)
    if text is None:
        raise InputError(f"this result is too old to hold all of the data set {own.name}: run it again")
    return text


def upf_files(system: System) -> dict[str, UpfFile]:
    """By the system's labels. pw.x 6.7 keeps three letters of one, so any longer is numbered instead."""
    labels = list(system.pseudopotentials)
    are_plain = all(re.fullmatch(r"[A-Za-z]\w{0,2}", each, re.ASCII) for each in labels)
    found = {}
    for number, (label, own) in enumerate(system.pseudopotentials.items(), 1):
        text = _text(own)
        short = label if are_plain else f"{chemical_symbol(own.element)}{np.base_repr(number, 36)}"
        found[label] = UpfFile(short, f"{short}.upf", text, atomic_orbitals(text, system.has_spinors))
    return found
