"""From the names of pseudopotentials to the things themselves, and the public `System` that takes those."""

import os
import re
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sable_hpc.errors import InputError, naming
from sable_hpc.io.codes.psp8 import read_psp8
from sable_hpc.io.codes.upf import read_upf
from sable_hpc.io.text import read_text
from sable_hpc.model import system
from sable_hpc.model.atoms import chemical_symbol
from sable_hpc.model.gth import gth_pseudopotential
from sable_hpc.model.pseudopotential import Pseudopotential

ANALYTIC = (".gth", ".hgh", ".pspgth", ".psphgh")
# The last are found only so that the message can name their format.
SUFFIXES = (".upf", ".psp8", *ANALYTIC, ".psp", ".fhi", ".pspnc", ".psml")
_CONVERT = "convert it to UPF 2 with Quantum ESPRESSO's upfconv.x -u"
# By a mark in the file's start, or by the end of its name.
_UNREAD = {
    **dict.fromkeys(
        ("<paw_setup", "<paw_dataset"),
        "a PAW data set in PAW-XML, as for ABINIT or GPAW: only Quantum ESPRESSO's UPF ones can be read",
    ),
    "<psml": f"a PSML file: {_CONVERT}",
    "<qe_pp:pseudo": f"a UPF file in the XML schema: {_CONVERT}",
    ".van": f"in Vanderbilt's format: {_CONVERT}",
    ".vdb": f"in Vanderbilt's format: {_CONVERT}",
    ".rrkj3": f"in the old format RRKJ3: {_CONVERT}",
    ".bhs": f"in pw.x's old norm-conserving format: {_CONVERT}",
}


def is_family(name: Any) -> bool:
    return isinstance(name, str) and re.fullmatch(r"gth[-_a-z0-9]+", name.lower()) is not None


def read_pseudopotential(path: Path) -> Pseudopotential:
    text = read_text(path)
    with naming(str(path)):
        for mark, what in _UNREAD.items():
            if (
                mark in text[:2000]
                if mark[0] == "<"
                else path.name.lower().endswith(mark) and "<PP_" not in text
            ):
                raise InputError(f"it is {what}")
        if not ("<PP_" in text or "<UPF" in text or ".upf" in path.name.lower()):
            return replace(read_psp8(text), name=path.name)
        packed = np.frombuffer(zlib.compress(text.encode(), level=1), np.uint8)
        return replace(read_upf(text), name=path.name, packed_upf=packed)


def _in_folder(folder: Path, element: str, suffixes: tuple[str, ...]) -> Path:
    """The one file that starts with the element's symbol, of the first of the `suffixes` that has any."""
    symbol = chemical_symbol(element)
    own = sorted(
        path for path in folder.iterdir() if re.match(rf"(\d+[-_]?)?{symbol}[^a-z]", path.name, re.IGNORECASE)
    )
    for suffix in suffixes:
        found = [path for path in own if path.suffix.lower() == suffix]
        if len(found) > 1:
            names = ", ".join(path.name for path in found)
            raise InputError(
                f"{folder} has several pseudopotentials of {symbol} ({names}): name the one to use"
            )
        if found:
            return found[0]
    raise InputError(f"{folder} has no pseudopotential of {symbol}, such as {symbol}.upf or {symbol}.psp8")


def locate(given: Any, element: str, folder: Path = Path(), suffixes: tuple[str, ...] = SUFFIXES) -> Any:
    """A path, a family's name or a pseudopotential. Paths are relative to `folder`."""
    if isinstance(given, Mapping):
        if element not in given and chemical_symbol(element) not in given:
            raise InputError(f"pseudopotentials has none for {element}")
        given = given.get(element, given.get(chemical_symbol(element)))
    if isinstance(given, Pseudopotential) or (is_family(given) and not (folder / given).exists()):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"pseudopotentials must name files, a folder or a GTH family, not {given!r}")
    path = folder / Path(given).expanduser()
    return _in_folder(path, element, suffixes) if path.is_dir() else path


def load(place: Any, element: str) -> Pseudopotential:
    symbol = chemical_symbol(element)
    if isinstance(place, str):
        return replace(gth_pseudopotential(place.lower(), symbol), name=place)
    found = place if isinstance(place, Pseudopotential) else read_pseudopotential(place)
    own = chemical_symbol(found.element)
    if "X" not in (own, symbol) and not element.lower().startswith(own.lower()):
        raise InputError(f"{found.name} is a pseudopotential of {own}, not of {element}")
    return found


def has_spin_orbit_part(found: Pseudopotential) -> bool:
    return found.relativistic is not None or found.total_momenta is not None


class System(system.System):
    __doc__ = system.System.__doc__

    def _look_up(self, given: Any, elements: list[str]) -> dict[str, Pseudopotential]:
        return {element: load(locate(given, element), element) for element in elements}
