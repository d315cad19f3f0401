"""A result file's summary as text, 80 columns wide: what one publishes, then its caveats, then the rest."""

import textwrap
from collections.abc import Collection
from dataclasses import fields
from typing import Any

from sable_hpc.cli.findings import findings, mesh_gaps, outdated, spin
from sable_hpc.model.rounding import with_error
from sable_hpc.records.errors import Errors, total_error
from sable_hpc.workflow.plan import describe_run

_WIDTH = 80
_PARAMETERS = {"method": "method", "alpha": "α", "xi": "ξ", "gamma": "γ", "truncate": "cut", "noise": "noise"}
_PARAMETERS |= {"seed": "seed", "perturbation": "δρ", "coupling": "λ", "epsilon": "ε"}
_NUMBERS = {"residual": ".1e", "distance": ".6e", "gap": ".6f", "vxc_norm": ".7f", "Q": ".4f", "R": ".4f"}
_OF_CONNECTION = {"lieb": ".7f", "interaction_energy": ".7f"}
_MEANINGS = {
    "residual": "residual is the solver's own error in the density, in atomic units",
    "distance": "distance is the density's misfit, in the norm that the penalty uses",
    "gap": "gap is that of the k-mesh, in hartree",
    "vxc_norm": "vxc_norm is the L² norm of v_xc less its mean, in atomic units",
    "Q": "Q and R are the shares of a perturbation that reach the density and the potential",
    "lieb": "lieb is T + λ W with any projectors, and interaction_energy is W, in hartree per cell",
}
_TITLES = {"hartree-fock": "Hartree-Fock", "dft": "Kohn-Sham", "oep": "OEP", "fci": "FCI", "ccsd": "CCSD"}
_TITLES |= {"rpa": "RPA"}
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
    if len(entries) == 1:  # whose gap stands among the findings
        columns.pop("gap", None)
    if "gap" in columns:
        columns["gap"] = [
            plain if each.get("gap_error") is None else with_error(each["gap"], each["gap_error"], 1.0)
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
        "",
        _wrapped(f"Here {'; '.join(text for key, text in _MEANINGS.items() if key in columns)}."),
        "",
    ]


def _listed(energies: dict[str, float]) -> str:
    """In the usual order, which a file does not keep; terms that it does not know come last."""
    names = [*(name for name in _ORDER if name in energies), *sorted(energies.keys() - {*_ORDER, "total"})]
    return ", ".join(f"{name}\xa0{energies[name]:.10f}" for name in names if energies[name])


def _ground_state(entry: dict[str, Any], atoms: bool, last: dict[str, Any]) -> list[str]:
    """Without the numbers that the findings of the `last` inversion have given."""
    status = "converged" if entry["converged"] else "NOT CONVERGED"
    title = _TITLES[entry.get("kind", "hartree-fock")] + (
        f" ({entry['functional']})" if "functional" in entry else ""
    )
    given = last.get("decomposition") or {}
    energies = {
        name: value for name, value in entry["energy"].items() if abs(value - (given.get(name) or 0.0)) > 1e-8
    }
    title_of_parts = "Other parts of its energy, in hartree per cell:"
    if "total" in energies:
        title_of_parts = f"Total energy in hartree per cell: {energies['total']:.10f}, of which"
    lines = [f"{title_of_parts} {_listed(energies)}"]
    lines += mesh_gaps(entry, atoms, is_given=last.get("generalised_gap") == entry["gap"])
    lines += spin(entry)
    if rpa := entry.get("rpa"):
        rest = "with the LDA remainder beyond it" if rpa["remainder"] else "as plain RPA, with no remainder"
        mesh = "×".join(map(str, rpa["response_mesh"]))
        lines.append(f"Response: the mesh {mesh} and a cut-off of {rpa['response_cut']:g}\xa0hartree, {rest}")
        if "xc" in entry["energy"]:
            lines.append("Here xc is the LDA energy of the core correction, which E_x and E_c above include")
    lines += [f"Tested: {entry['stability']}"] if "stability" in entry else []
    head = f"{title}: {status} ({entry['iterations']} iterations, residual {entry['residual']:.1e})"
    return [head, *(_wrapped(line, "  ") for line in lines)]


def _section(title: str, lines: list[str]) -> list[str]:
    return [_wrapped(title), *(_wrapped(line, "  ") for line in lines), ""] if lines else []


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
    return [*lines, *outdated(last, atoms)]


def _rest(entry: dict[str, Any]) -> str:
    return "v_rest" if "v_xc" in entry["withheld"] else "v_xc"


def _chosen(entry: dict[str, Any]) -> str:
    flags = [f"epsilon\xa0{entry['epsilon']:g}", f"guide\xa0{entry.get('guide', 'none')}"]
    flags += ["no-" * (not entry["band_limited"]) + "band-limited", f"aufbau\xa0{entry['aufbau']}"]
    if entry["temperature"]:
        flags += [f"temperature\xa0{entry['temperature']}", f"smearing\xa0{entry['smearing']}"]
    return " ".join(f"--{each}" for each in flags)


def _trust(entry: dict[str, Any]) -> list[str]:
    lines = ["The solver converged"] * entry["converged"]
    if "errors" in entry:
        total = total_error(entry["errors"].values())
        lines.append(f"{_rest(entry)} errs by about {total:.1e} hartree, as a density-weighted rms")
    if entry.get("not_covered"):
        lines.append(f"Not covered by the errors: {'; '.join(entry['not_covered'])}")
    if "guide" in entry:
        lines.append(
            f"{_rest(entry)} follows the guide, {entry['guide']}, where the density does not determine it: "
            f"at densities under {entry['density_floor']:.0e} (in atomic units), and in its highest "
            "Fourier components"
        )
    if entry.get("band_limited"):
        lines.append("A high-G penalty keeps basis-set oscillations out of the potential")
    if "scan" in entry and "aufbau" in entry:
        lines.append(f"These flags repeat the automatic choices: {_chosen(entry)}")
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
        lines.append(f"Parts of the error of {_rest(entry)}, in hartree: {', '.join(parts)}")
        lines[-1] += ". The total takes each part's estimate, where it has one"
    if "wavelength" in entry:
        lines.append(
            f"The density determines the potential down to a wavelength of {entry['wavelength']:.2f}\xa0bohr"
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
    last = entries[-1] if entries else {}
    ground_states = [line for each in states for line in (*_ground_state(each, atoms, last), "")]
    lines = _missing(summary["missing"])
    if entries:
        title = "Result:" if len(entries) == 1 else f"Result of the last of {len(entries)} runs:"
        lines += _section(title, [*_warnings(entries, atoms), *findings(last, atoms), *_correlation(entries)])
        lines += _section("How far to trust it:", [*_trust(last), *_notes(summary, said)])
        lines += [*ground_states, *_table(entries), *_resolution(last)]
    else:
        lines += [*ground_states, *map(_wrapped, _notes(summary, said))]
    print("\n".join(lines).rstrip())
