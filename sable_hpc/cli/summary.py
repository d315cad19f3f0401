"""A result file's summary as text."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from sable_hpc.workflow.plan import describe_run

_PARAMETERS = {"method": "method", "alpha": "α", "xi": "ξ", "gamma": "γ", "truncate": "truncate"}
_PARAMETERS |= {"noise": "noise", "seed": "seed", "perturbation": "δρ", "epsilon": "ε"}
_NUMBERS = {"iterations": "d", "residual": ".1e", "distance": ".6e", "gap": ".6f", "vxc_norm": ".7f"}
_NUMBERS |= {"Q": ".4f", "R": ".4f"}
_SHOWN_MISSING = 10


def _table(entries: list[dict[str, Any]]) -> Table:
    formats = dict.fromkeys(_PARAMETERS, "g") | _NUMBERS | {"method": "s"}
    always = ("alpha", "xi", "iterations", "residual", "distance", "gap", "vxc_norm")
    keys = [
        key
        for key in formats
        if key in always or any(each[key] not in (None, 0, "newton") for each in entries)
    ]
    table = Table(
        "run", *(_PARAMETERS.get(key, key) for key in keys), "status", box=box.SIMPLE_HEAD, pad_edge=False
    )
    for position, entry in enumerate(entries):
        cells = ("-" if entry[key] is None else format(entry[key], formats[key]) for key in keys)
        table.add_row(str(position), *cells, "converged" if entry["converged"] else "NOT CONVERGED")
    return table


def _forward(entry: dict[str, Any]) -> str:
    status = "converged" if entry["converged"] else "NOT CONVERGED"
    energies = "  ".join(
        f"{name} {entry['energy'][name]:.10f}" for name in ("kinetic", "external", "hartree", "exchange")
    )
    return (
        f"Hartree-Fock: {status} ({entry['iterations']} iterations, residual {entry['residual']:.1e})\n"
        f"  total energy {entry['energy']['total']:.10f} hartree per cell, gap {entry['gap']:.6f}\n"
        f"  {energies}"
    )


def _notes(summary: dict[str, Any]) -> list[str]:
    """Each note once, with the runs that it concerns."""
    runs: dict[str, list[str]] = {}
    for entry in filter(None, (summary["reference"], summary["hartree_fock"])):
        runs |= {note: [] for note in entry.get("notes", [])}
    for position, entry in enumerate(summary["inversions"]):
        for note in entry["notes"]:
            runs.setdefault(note, []).append(str(position))
    everywhere = (0, len(summary["inversions"]))
    return [
        f"note{'' if len(of) in everywhere else ' (run ' + ', '.join(of) + ')'}: {note}"
        for note, of in runs.items()
    ]


def print_summary(summary: dict[str, Any]) -> None:
    # Wide, so that no digit is ever cut or wrapped; and without markup, as notes may quote the user.
    console = Console(width=250, markup=False, highlight=False, emoji=False)
    reference, entries = summary["reference"], summary["inversions"]
    forward = reference if "energy" in reference else summary["hartree_fock"]
    lines = [] if reference["kind"] == "hartree-fock" else [f"Reference: a {reference['kind']} density"]
    print("\n".join([*lines, *([_forward(forward)] if forward else [])]))
    if entries:
        console.print(_table(entries))
        if "errors" in (last := entries[-1]):
            parts = (f"{name} {part['value']:.1e} ({part['kind']})" for name, part in last["errors"].items())
            print(f"Error of v_xc in the last run, density-weighted rms in hartree: {', '.join(parts)}")
    for line in _notes(summary):
        print(line)
    if missing := summary["missing"]:
        print(f"UNFINISHED: {len(missing)} calculation(s) are missing. Run the case again to resume.")
        for run in missing[:_SHOWN_MISSING]:
            print("  missing:", run if isinstance(run, str) else describe_run(run))
        if len(missing) > _SHOWN_MISSING:
            print(f"  and {len(missing) - _SHOWN_MISSING} more, which --json lists")
