"""The numbers of an inversion that people publish, in words; and why any of them is withheld."""

import math
from typing import Any

from sable_hpc.model import units
from sable_hpc.model.rounding import with_error

Entry = dict[str, Any]  # of a result file's summary

_ENERGIES = {
    "non_interacting": "T_s with any projectors",
    "external": "local external",
    "hartree": "Hartree",
    "ions": "ions",
    "dispersion": "dispersion",
    "xc": "E_xc",
    "exchange": "E_x",
    "correlation": "E_c",
    "total": "total",
}
_WITHHELD = {
    "fundamental_gap": "the fundamental gap",
    "gap": "the gap on the mesh",
    "discontinuity": "the discontinuity",
    "quasiparticle_gap": "the quasiparticle gap",
    "occupied_width": "the occupied width",
    "work_function": "the work function",
    "decomposition.xc": "E_xc",
    "decomposition.non_interacting": "T_s",
}


def _shown(value: float, error: float | None, unit: float = units.ELECTRONVOLT) -> str:
    """No-break spaces keep it on one line."""
    return with_error(value, error, unit).replace(" ", "\xa0")


def _unit(atoms: bool) -> tuple[float, str]:
    return (units.ELECTRONVOLT, "eV") if atoms else (1.0, "hartree")


def _exact(value: float, unit: float) -> str:
    return f"{value / unit:.{6 if unit == 1 else 4}f}"


def _gap(entry: Entry, key: str, unit: float = units.ELECTRONVOLT) -> str:
    """A ground state's is exact, and an inversion's has an error."""
    if "epsilon" not in entry:
        return _exact(entry[key], unit)
    return _shown(entry[key], entry.get(f"{key}_error"), unit)


def mesh_gaps(entry: Entry, atoms: bool, title: str = "Gap", is_given: bool = False) -> list[str]:
    """Equal gaps share one number. The least of them is left out if it `is_given` elsewhere."""
    if entry["gap"] is None:
        return []
    if not entry["gap"] and not entry.get("gap_error"):
        return ["No gap on the mesh"]
    unit, name = _unit(atoms)
    kinds = {"gap": [], "direct_gap": ["direct"], "gamma_gap": ["at\xa0Γ"]}
    by_value: dict[float, tuple[str, list[str]]] = {}
    for key in (key for key in kinds if key in entry and (atoms or key == "gap")):
        by_value.setdefault(entry[key], (_gap(entry, key, unit), []))[1].extend(kinds[key])
    parts = [value + f" ({', '.join(names)})" * bool(names) for value, names in by_value.values()][is_given:]
    return [f"{title} on the mesh, in {name}: {'; '.join(parts)}"] * bool(parts)


def spin(entry: Entry) -> list[str]:
    names = {"moment": "moment", "absolute_moment": "absolute\xa0moment", "spin_squared": "⟨S²⟩"}
    parts = [f"{name}\xa0{entry[key]:.6f}" for key, name in names.items() if key in entry]
    return [f"Spin, with moments in Bohr magnetons per cell: {', '.join(parts)}"] * bool(parts)


def _place(edges: Entry, edge: str) -> str:
    k = "k\xa0=\xa0(" + ",\xa0".join(f"{each:.3g}" for each in edges[edge]) + ")"
    label, own_spin = edges[f"{edge}_label"], edges.get(f"{edge}_spin")
    place = k if label is None else label if label == "Γ" else f"{label}, {k}"
    return place + (f", for spin {own_spin}" if own_spin else "")


def _fundamental_gap(entry: Entry, unit: float, name: str) -> list[str]:
    if (edges := entry["band_edges"]) is None:
        return []
    gap, top, bottom = entry["fundamental_gap"], _place(edges, "valence"), _place(edges, "conduction")
    kind = "the bands overlap" if gap < 0 else "direct" if edges["is_direct"] else "indirect"
    lines = [f"Fundamental Kohn-Sham gap in {name}: {_gap(entry, 'fundamental_gap', unit)}, {kind}"]
    if top == bottom:
        lines.append(f"Both band edges lie at {top}")
    else:
        lines.append(f"The valence band is highest at {top}. The conduction band is lowest at {bottom}")
    if entry.get("discontinuity") is not None:
        lines.append(
            f"Discontinuity of v_xc in {name}: {_gap(entry, 'discontinuity', unit)}. "
            f"Quasiparticle gap: {_gap(entry, 'quasiparticle_gap', unit)}"
        )
    if entry.get("quasiparticle_edges"):
        lines.append(f"That gap has other edges than the Kohn-Sham one: {entry['quasiparticle_edges']}")
    if edges["inversion"] is not None:
        depth = _shown(edges["inversion"], edges["inversion_error"], unit)
        lines.append(f"The bands are inverted, by {depth}\xa0{name}: a multiplet there is only partly filled")
    return lines


def _metal(entry: Entry, unit: float, name: str) -> list[str]:
    if entry["occupied_width"] is None:
        return []
    return [
        f"{'A metal' if entry['fundamental_gap'] != 0 else 'A semimetal'}. Its occupied width, the Fermi "
        f"level less the bottom of the valence bands, in {name}: {_gap(entry, 'occupied_width', unit)}",
        f"Fermi level in {name}, on the scale of the bands and of v_s: {entry['fermi_level'] / unit:.3f}",
    ]


def _gaps(entry: Entry, atoms: bool) -> list[str]:
    unit, name = _unit(atoms)
    parts = _fundamental_gap(entry, unit, name), _metal(entry, unit, name)
    lines = [line for part in parts[:: 1 if entry["fundamental_gap"] == 0 else -1] for line in part]
    if entry["gap"] or entry["occupied_width"] is None:
        lines += mesh_gaps(entry, atoms, "Gap" if entry.get("coupling") else "Kohn-Sham gap")
    if (whole := entry.get("generalised_gap")) is not None:
        lines.append(f"The calculation's own generalised gap on the mesh, in {name}: {_exact(whole, unit)}")
        if entry["gap"] is not None:
            lines[-1] += f", which is {_shown(whole - entry['gap'], entry.get('gap_error'), unit)} more"
    return lines


def _decomposition(parts: Entry | None, is_smeared: bool) -> list[str]:
    if parts is None:
        return []

    def shown(key: str) -> str:
        if parts.get(f"{key}_error") is not None:
            return _shown(parts[key], parts[f"{key}_error"], 1.0)
        if key in ("non_interacting", "xc", "correlation"):
            return _shown(parts[key], parts["error"], 1.0)
        return f"{parts[key]:.8f}"

    listed = ", ".join(f"{name}\xa0{shown(key)}" for key, name in _ENERGIES.items() if parts.get(key))
    lacking = ". E_xc needs the total energy (--total-energy)" * (parts["total"] is None)
    entropy = ". T_s and the total include the smearing's -TS" * is_smeared
    return [f"Energy of the reference density, in hartree per cell: {listed}{entropy}{lacking}"]


def _surface(entry: Entry) -> list[str]:
    if (error := entry["work_function_error"]) is None:
        return []
    surface = entry["surface"]
    upper, lower = surface["upper_work_function"], surface["lower_work_function"]
    text = f"Work function in eV: {_shown(upper, error)}"
    if upper != lower:
        text += f" on the upper side (+{surface['axes']}), and {_shown(lower, error)} on the lower"
    elif (entry["fundamental_gap"] or 0) > 0 and entry["gap"] > 4 * entry["temperature"]:
        lowest_empty = entry["fundamental_gap"] - upper, math.hypot(error, entry["fundamental_gap_error"])
        text += (
            ", which is the depth of the highest occupied level. From the vacuum level, the lowest empty one "
            f"lies at {_shown(*lowest_empty)}"
        )
    return [
        f"{text}. The density determines the potential to {surface['data_end']:.1f} bohr beyond the atoms"
    ]


def _withheld(entry: Entry) -> list[str]:
    """Each reason once. A metal's lack of a gap needs no word."""
    names: dict[str, list[str]] = {}
    for key, reason in entry["withheld"].items():
        if key != "fundamental_gap" or entry["occupied_width"] is None:
            names.setdefault(reason, []).append(_WITHHELD.get(key, key))
    lines = [f"WITHHELD: {', '.join(each)}; because {reason}" for reason, each in names.items()]
    if "v_xc" in entry["withheld"]:
        lines.append("What is left of v_s after v_ext and v_H is stored as v_rest")
    return lines


def findings(entry: Entry, atoms: bool) -> list[str]:
    lines = [*_gaps(entry, atoms), *_surface(entry), *_withheld(entry), *spin(entry)]
    lines += _decomposition(entry["decomposition"], entry["temperature"] > 0)
    if "determinant_energy" in entry:
        energy = entry["determinant_energy"]
        lines.append(
            "The Kohn-Sham determinant of the Hartree-Fock density has a Hartree-Fock energy of "
            f"{energy:.10f}\xa0hartree per cell"
        )
    return lines


def outdated(entry: Entry, atoms: bool) -> list[str]:
    """Which numbers of an earlier release are wrong, or may be."""
    if entry.get("audited"):
        return []
    faults = []
    if atoms and "scan" in entry and "gap_is_within_spins" not in entry:
        faults.append("a release before 0.4 chose its ε, and its gap may be wrong by electronvolts")
    if entry["work_function"] is not None:
        faults.append("its work function is wrong, by 0.2 eV or far more")
    if "scan" in entry and "resampling" in entry:
        faults.append("if the density is noisy and nearly uniform, its ε may be too large to fit anything")
    if atoms:
        faults.append("its gap is that of the mesh, and the fundamental gap may be much smaller")
        faults.append(
            "v_xc and E_xc were not checked against the calculation, and hold any of its terms that the "
            "inversion lacked, such as dispersion, ESM, an applied field or a charged cell's correction"
        )
    text = f"WARNING: an earlier release made this result: {'; '.join(faults)}. Invert again, with --force"
    return [text] * bool(faults)
