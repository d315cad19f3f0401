"""A result file's summary as text, 80 columns wide: what one publishes, then what to doubt, then the rest."""

import math
import textwrap
from collections.abc import Collection
from dataclasses import fields
from typing import Any

from sable_hpc.analysis.results import Errors, total_error
from sable_hpc.model import units
from sable_hpc.model.rounding import with_error
from sable_hpc.workflow.plan import describe_run

_WIDTH = 80
_PARAMETERS = {"method": "method", "alpha": "α", "xi": "ξ", "gamma": "γ", "truncate": "cut", "noise": "noise"}
_PARAMETERS |= {"seed": "seed", "perturbation": "δρ", "coupling": "λ", "epsilon": "ε"}
_NUMBERS = {"residual": ".1e", "distance": ".6e", "gap": ".6f", "vxc_norm": ".7f", "Q": ".4f", "R": ".4f"}
_OF_CONNECTION = {"lieb": ".7f", "interaction_energy": ".7f"}
_TITLES = {"hartree-fock": "Hartree-Fock", "dft": "Kohn-Sham", "oep": "OEP", "fci": "FCI", "ccsd": "CCSD"}
_ORDER = (
    "kinetic",
    "external",
    "hartree",
    "exchange",
    "non_local",
    "xc",
    "correlation",
    "ions",
    "T_s",
    "T_c",
    "E_x",
    "E_c",
)
_SHOWN_MISSING = 10


def _wrapped(text: str, indent: str = "") -> str:
    """A name stays on one line with its number, as their space is a no-break one."""
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(
        text, _WIDTH, initial_indent=indent, subsequent_indent=indent + "  ", **options
    ).replace("\xa0", " ")


def _gap(entry: dict[str, Any], key: str, unit: float) -> str:
    """A ground state's is exact, and an inversion's has an error."""
    if "epsilon" not in entry:
        return f"{entry[key] / unit:.4f}"
    return with_error(entry[key], entry.get(f"{key}_error"), unit).replace(" ", "\xa0")


def _table(entries: list[dict[str, Any]]) -> list[str]:
    """Parameters that do not vary stand above it. Columns that do not fit go into a further table."""

    def cells(key: str, form: str) -> list[str]:
        return [
            "-" if each.get(key) is None else format(each[key], "s" if key == "method" else form)
            for each in entries
        ]

    parameters = {name: cells(key, "g") for key, name in _PARAMETERS.items()}
    fixed = {name: each[0] for name, each in parameters.items() if len(set(each)) == 1 and name != "ε"}
    columns = {name: each for name, each in parameters.items() if name not in fixed}
    columns["status"] = ["converged" if each["converged"] else "NOT CONVERGED" for each in entries]
    connected = any("interaction_energy" in each for each in entries)
    numbers = _NUMBERS | _OF_CONNECTION if connected else _NUMBERS
    columns |= {key: each for key, form in numbers.items() if set(each := cells(key, form)) != {"-"}}
    columns["gap"] = [
        with_error(each["gap"], each["gap_error"], 1.0) if "gap_error" in each else plain
        for each, plain in zip(entries, columns["gap"], strict=True)
    ]
    shown = (
        f"{name}\xa0=\xa0{value}"
        for name, value in fixed.items()
        if name in "αξγ" or value not in ("0", "newton")
        if value != "-"
    )
    start = [f"{cell:>{max(3, len(str(len(entries))))}}" for cell in ("run", *map(str, range(len(entries))))]
    tables = [start]
    for name, each in columns.items():
        width = max(map(len, [name, *each]))
        if len(tables[-1][0]) + 2 + width > _WIDTH:
            tables.append(start)
        tables[-1] = [
            f"{line}  {cell:>{width}}" for line, cell in zip(tables[-1], [name, *each], strict=True)
        ]
    return [
        _wrapped(f"Inversions at {', '.join(shown)}:"),
        *(line for table in tables for line in ("", *table)),
        *[_wrapped("lieb is T + λ W with any projectors, and interaction_energy is W, in hartree per cell.")]
        * connected,
        "",
    ]


def _gaps(entry: dict[str, Any], atoms: bool, title: str = "Gap") -> list[str]:
    """A model's is in hartree too."""
    if not entry["gap"] and not entry.get("gap_error"):
        return ["No gap on the mesh"]
    parts = [_gap(entry, "gap", units.ELECTRONVOLT)]
    if atoms:
        names = {"direct_gap": "direct", "gamma_gap": "at\xa0Γ"}
        parts += [
            f"{name}\xa0{_gap(entry, key, units.ELECTRONVOLT)}" for key, name in names.items() if key in entry
        ]
    else:
        parts.append(f"in\xa0hartree\xa0{_gap(entry, 'gap', 1.0)}")
    return [f"{title} on the mesh, in eV: {'; '.join(parts)}"]


def _spin(entry: dict[str, Any]) -> list[str]:
    names = {"moment": "moment", "absolute_moment": "absolute\xa0moment", "spin_squared": "⟨S²⟩"}
    parts = [f"{name}\xa0{entry[key]:.6f}" for key, name in names.items() if key in entry]
    return [f"Spin: {', '.join(parts)}"] * bool(parts)


def _listed(energies: dict[str, float]) -> str:
    """In the usual order, which a file does not keep; terms that it does not know come last."""
    names = [*(name for name in _ORDER if name in energies), *sorted(energies.keys() - {*_ORDER, "total"})]
    return ", ".join(f"{name}\xa0{energies[name]:.10f}" for name in names if energies[name])


def _ground_state(entry: dict[str, Any], atoms: bool) -> list[str]:
    status = "converged" if entry["converged"] else "NOT CONVERGED"
    title = _TITLES[entry.get("kind", "hartree-fock")] + (
        f" ({entry['functional']})" if "functional" in entry else ""
    )
    lines = [f"total energy {entry['energy']['total']:.10f} hartree per cell, gap {entry['gap']:.6f}"]
    lines += [_listed(entry["energy"]), *(_gaps(entry, atoms) if atoms else ()), *_spin(entry)]
    lines += [f"Tested: {entry['stability']}"] if "stability" in entry else []
    head = f"{title}: {status} ({entry['iterations']} iterations, residual {entry['residual']:.1e})"
    return [head, *(_wrapped(line, "  ") for line in lines)]


def _decomposition(parts: dict[str, Any] | None) -> list[str]:
    if parts is None:
        return []
    names = {"non_interacting": "T_s with any projectors", "external": "local external", "hartree": "Hartree"}
    names |= {"ions": "ions", "xc": "E_xc", "exchange": "E_x", "correlation": "E_c", "total": "total"}

    def shown(key: str) -> str:
        if key in ("non_interacting", "xc", "correlation"):
            return with_error(parts[key], parts["error"], 1.0).replace(" ", "\xa0")
        return f"{parts[key]:.8f}"

    listed = ", ".join(f"{name}\xa0{shown(key)}" for key, name in names.items() if parts.get(key))
    lacking = ". E_xc needs the total energy (--total-energy)" * (parts["total"] is None)
    return [f"Energy of the reference density, in hartree per cell: {listed}{lacking}"]


def _surface(entry: dict[str, Any]) -> list[str]:
    if (surface := entry.get("surface")) is None:
        return []
    error = entry["work_function_error"]

    def shown(value: float, error: float) -> str:
        return with_error(value, error).replace(" ", "\xa0")

    upper, lower = surface["upper_work_function"], surface["lower_work_function"]
    text = f"Work function in eV: {shown(upper, error)}"
    if upper != lower:
        text += f" on the upper side, and {shown(lower, error)} on the lower"
    elif entry["gap"]:
        lowest_empty = shown(entry["gap"] - upper, math.hypot(error, entry["gap_error"]))
        text += (
            f". From the vacuum, the highest full level lies at {shown(-upper, error)} and the "
            f"lowest empty one at {lowest_empty}"
        )
    return [f"{text}. The data end {surface['data_end']:.1f} bohr beyond the atoms"]


def _section(title: str, lines: list[str]) -> list[str]:
    return [_wrapped(title), *(_wrapped(line, "  ") for line in lines), ""] if lines else []


def _findings(entry: dict[str, Any], atoms: bool) -> list[str]:
    """The numbers of an inversion that people publish."""
    lines = _gaps(entry, atoms, "Gap" if entry.get("coupling") else "Kohn-Sham gap")
    if "generalised_gap" in entry:
        unit, name = (units.ELECTRONVOLT, "eV") if atoms else (1.0, "hartree")
        whole = entry["generalised_gap"]
        difference = _gap(entry | {"gap": whole - entry["gap"]}, "gap", unit)
        lines.append(f"Generalised gap in {name}: {whole / unit:.4f}, which is {difference} more")
    lines += [*_surface(entry), *_spin(entry), *_decomposition(entry["decomposition"])]
    if "determinant_energy" in entry:
        energy = entry["determinant_energy"]
        lines.append(
            f"The determinant inverted from Hartree-Fock's density has the Hartree-Fock energy {energy:.10f}"
        )
    return lines


def _correlation(entries: list[dict[str, Any]]) -> list[str]:
    """Of the last run that has one."""
    lines = [
        f"Kohn-Sham energies of the correlated state, from run {position}, in hartree per cell: "
        + _listed(entry["correlation"])
        for position, entry in enumerate(entries)
        if "correlation" in entry
    ]
    return lines[-1:]


def _warnings(entries: list[dict[str, Any]], atoms: bool) -> list[str]:
    """That no reader of the numbers may miss."""
    last = entries[-1]
    lines = []
    if not last["converged"]:
        lines.append("NOT CONVERGED: do not use these numbers. The notes say why")
    elif failed := sum(not entry["converged"] for entry in entries):
        lines.append(f"This run converged, but {failed} other(s) are NOT CONVERGED")
    if atoms and "scan" in last and "gap_is_within_spins" not in last:
        lines.append(
            "WARNING: a release before 0.4 chose this ε, and its gap may be wrong by electronvolts. "
            "Invert the density again, with --force"
        )
    return lines


def _trust(entry: dict[str, Any]) -> list[str]:
    lines = ["The solver converged"] * entry["converged"]
    if "errors" in entry:
        total = total_error(entry["errors"].values())
        lines.append(f"v_xc errs by about {total:.1e} hartree, as a density-weighted rms")
    if entry.get("not_covered"):
        lines.append(f"Not covered: {'; '.join(entry['not_covered'])}")
    if "guide" in entry:
        lines.append(
            f"The guide is {entry['guide']}. It sets v_xc where the density is under "
            f"{entry['density_floor']:.0e}, and its shortest waves"
        )
    if entry.get("band_limited"):
        lines.append("Waves near the cut-off were kept out of the potential, as no local one fits them")
    return lines


def _resolution(entry: dict[str, Any]) -> list[str]:
    lines = []
    if "errors" in entry:
        parts = (
            f"{name}\xa0{part['value']:.1e}\xa0({part['kind']}"
            + (f"; estimate\xa0{part['estimate']:.1e})" if "estimate" in part else ")")
            for name in (each.name for each in fields(Errors))
            if (part := entry["errors"].get(name))
        )
        lines.append(f"Parts of the error of v_xc: {', '.join(parts)}")
    if "wavelength" in entry:
        lines.append(
            f"The density determines the potential down to a wavelength of {entry['wavelength']:.2f} bohr"
        )
    return [_wrapped(line) for line in lines]


def _notes(summary: dict[str, Any], said: Collection[str]) -> list[str]:
    """Each note once, with the runs that it concerns."""
    runs: dict[str, list[str]] = {}
    for entry in filter(None, (summary["reference"], summary["hartree_fock"])):
        runs |= {note: [] for note in entry.get("notes", [])}
    for position, entry in enumerate(summary["inversions"]):
        for note in entry["notes"]:
            runs.setdefault(note, []).append(str(position))
    everywhere = (0, len(summary["inversions"]))
    lines = [
        f"note{'' if len(of) in everywhere else ' (run ' + ', '.join(of) + ')'}: {note}"
        for note, of in runs.items()
        if note not in said
    ]
    if above := len(runs) - len(lines):
        lines.append(f"{above} note(s) came at the start of the log; `show` lists them all")
    return lines


def _missing(missing: list[Any]) -> list[str]:
    lines = [
        f"missing: {run if isinstance(run, str) else describe_run(run)}" for run in missing[:_SHOWN_MISSING]
    ]
    if len(missing) > _SHOWN_MISSING:
        lines.append(f"and {len(missing) - _SHOWN_MISSING} more, which --json lists")
    return _section(
        f"UNFINISHED: {len(missing)} calculation(s) are missing. Run the case again to resume.", lines
    )


def print_summary(summary: dict[str, Any], said: Collection[str] = ()) -> None:
    """The notes that the log has `said` are not repeated."""
    entries = summary["inversions"]
    atoms = bool(summary["atoms"])
    states = [each for each in (summary["hartree_fock"], summary["reference"]) if each and "energy" in each]
    ground_states = [line for each in states for line in (*_ground_state(each, atoms), "")]
    lines = _missing(summary["missing"])
    if entries:
        last = entries[-1]
        title = "Result:" if len(entries) == 1 else f"Result of the last of {len(entries)} runs:"
        lines += _section(
            title, [*_warnings(entries, atoms), *_findings(last, atoms), *_correlation(entries)]
        )
        lines += _section("How far to trust it:", [*_trust(last), *_notes(summary, said)])
        lines += [*ground_states, *_table(entries), *_resolution(last)]
    else:
        lines += [*ground_states, *map(_wrapped, _notes(summary, said))]
    print("\n".join(lines).rstrip())
