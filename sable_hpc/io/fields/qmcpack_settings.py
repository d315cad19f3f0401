"""What the settings in QMCPACK's input mean for an inversion: each is harmless, or named in a note."""

from xml.etree.ElementTree import Element

from sable_hpc.io.settings_notes import unknown_settings
from sable_hpc.io.text import parse_number

_CELL = {"lattice", "scale", "bconds", "vacuum", "lr_dim_cutoff", "lr_handler", "lr_tol", "ewald_grid"}
_HISTOGRAM = {"grid", "dr", "cell", "corner", "center", "test_moves"}
_INTERACTIONS = {"coulomb", "pseudo", "mpc"}
_OF_AN_ELECTRON = {"charge": -1.0, "mass": 1.0}


def electrons_of(root: Element) -> Element | None:
    return next(
        (each for each in root.iter("particleset") if each.find("group[@name='u']") is not None), None
    )


def has_spinors(root: Element) -> bool:
    electrons = electrons_of(root)
    return electrons is not None and electrons.get("spinor", "no").lower() == "yes"


def _unknown_parameters(parent: Element, known: set[str]) -> list[str]:
    names = (each.get("name", "") for each in parent.findall("parameter"))
    return [f"{parent.tag}/{name}" for name in names if name.lower() not in known]


def _unknown_particles(root: Element) -> list[str]:
    electrons, found = electrons_of(root), []
    for group in [] if electrons is None else electrons.findall("group"):
        name = group.get("name", "")
        if name not in ("u", "d"):
            found.append(f"the particles {name!r}")
        for key, usual in _OF_AN_ELECTRON.items():
            given = group.findtext(f"parameter[@name='{key}']", group.get(key, str(usual))).strip()
            if parse_number(given) != usual:
                found.append(f"the {key} {given[:20]} of {name!r}")
    return found


def _unknown_terms(root: Element) -> list[str]:
    terms = (term for each in root.iter("hamiltonian") for term in each if term.tag != "estimator")
    return [
        f"hamiltonian/{term.tag} of type {term.get('type', '')!r}"
        for term in terms
        if term.tag not in ("pairpot", "constant") or term.get("type", "").lower() not in _INTERACTIONS
    ]


def setting_notes(root: Element, estimator: Element) -> list[str]:
    box, notes = next(root.iter("simulationcell")), []
    if "n" in box.findtext("parameter[@name='bconds']", "").lower().split():
        notes.append(
            "the run is not periodic in every direction (bconds), as for a slab, but the inversion is: v_xc "
            "absorbs the difference in the Coulomb potential"
        )
    if has_spinors(root):
        notes.append(
            "the run has spinors. Its spin-orbit coupling is reproduced if the system has spin_orbit, which "
            "is the default with fully relativistic pseudopotentials; else v_xc absorbs it"
        )
    unknown = _unknown_parameters(box, _CELL) + _unknown_parameters(estimator, _HISTOGRAM)
    unknown += _unknown_particles(root) + _unknown_terms(root)
    return notes + unknown_settings(unknown)
