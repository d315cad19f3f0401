"""What the settings in QMCPACK's input mean for an inversion."""

from xml.etree.ElementTree import Element

from sable_hpc.errors import InputError
from sable_hpc.io.settings_notes import unknown_settings
from sable_hpc.io.text import parse_number
from sable_hpc.model.premises import FailedPremise, Premise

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


def check_particles(root: Element) -> None:
    """No potential of electrons has the levels of other particles."""
    electrons = electrons_of(root)
    for group in [] if electrons is None else electrons.findall("group"):
        if (name := group.get("name", "")) not in ("u", "d"):
            raise InputError(f"it moves the particles {name!r} too, and only electrons can be inverted")
        for key, usual in _OF_AN_ELECTRON.items():
            given = group.findtext(f"parameter[@name='{key}']", group.get(key, str(usual))).strip()
            if parse_number(given) != usual:
                raise InputError(
                    f"its particles {name!r} have the {key} {given[:20]}, and only electrons can be inverted"
                )


def foreign_terms(root: Element) -> tuple[FailedPremise, ...]:
    """The run's local potentials that the inversion lacks."""
    terms = (term for each in root.iter("hamiltonian") for term in each if term.tag != "estimator")
    reasons = [
        f"the run's Hamiltonian has the {term.tag} {term.get('type', '')!r}, which the inversion lacks"
        for term in terms
        if term.tag not in ("pairpot", "constant") or term.get("type", "").lower() not in _INTERACTIONS
    ]
    return tuple(FailedPremise(Premise.EXTERNAL_POTENTIAL, each) for each in reasons)


def open_axes(box: Element) -> list[int]:
    words = box.findtext("parameter[@name='bconds']", "").lower().split()
    return [axis for axis, word in enumerate(words) if word == "n"]


def ion_charges(root: Element) -> dict[str, float]:
    """By species, of those that state theirs."""
    stated = (
        (group.get("name", ""), group.findtext("parameter[@name='charge']", group.get("charge", "")))
        for group in root.iter("group")
    )
    return {name: charge for name, text in stated if (charge := parse_number(text.strip())) is not None}


def setting_notes(root: Element, estimator: Element) -> list[str]:
    box, notes = next(root.iter("simulationcell")), []
    if has_spinors(root):
        notes.append(
            "the run has spinors. Its spin-orbit coupling is reproduced if the system has spin_orbit, which "
            "is the default with fully relativistic pseudopotentials"
        )
    unknown = _unknown_parameters(box, _CELL) + _unknown_parameters(estimator, _HISTOGRAM)
    return notes + unknown_settings(unknown)
