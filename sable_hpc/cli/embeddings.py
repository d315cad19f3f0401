"""The case that the flags of `embed` describe, and what `show`, `export` and `plot` do with its result."""

import json
import textwrap
from argparse import Namespace
from pathlib import Path
from typing import Any, cast

import tomli_w

from sable_hpc.analysis.cuts import chosen_cut
from sable_hpc.cli.flags_to_case import pseudopotentials_of
from sable_hpc.cli.main import CONVERGED, NOT_CONVERGED
from sable_hpc.embedding.cluster import cluster_atoms, molecule_of
from sable_hpc.embedding.options import FragmentOptions, PotentialOptions
from sable_hpc.errors import InputError
from sable_hpc.io.case import schema
from sable_hpc.io.case.case import Case
from sable_hpc.io.codes.cluster_files import read_xyz
from sable_hpc.io.outputs import Writer
from sable_hpc.io.store.embedding_export import export_embedding
from sable_hpc.io.store.results import Results
from sable_hpc.io.store.set_rows import printable
from sable_hpc.io.text import parse_number
from sable_hpc.options import listed
from sable_hpc.records.embedding import Embedding

FLAGS = {
    "fragment",
    "pseudopotentials",
    "symmetry",
    *FragmentOptions.model_fields,
    *PotentialOptions.model_fields,
}


def embedding_case(calculation: Path, arguments: Namespace) -> Case:
    given = {key: value for key in FLAGS if (value := getattr(arguments, key)) is not None}
    if "epsilon" in given:
        word, *more = listed(given["epsilon"])
        if more:
            raise InputError("an embedding takes one --epsilon")
        given["epsilon"] = word if (number := parse_number(word)) is None else number
    data: dict[str, Any] = {"reference": {"kind": "file", "path": str(calculation)}}
    if "pseudopotentials" in given:
        data["system"] = {"pseudopotentials": pseudopotentials_of(given.pop("pseudopotentials"))}
    if "symmetry" in given:
        data["basis"] = {"symmetry": given.pop("symmetry")}
    data["embedding"] = {"fragments": given.pop("fragment"), **dict(sorted(given.items()))}
    return Case(schema.validate(data), tomli_w.dumps(data), Path())


def _ranges(numbers: list[int]) -> str:
    """Such as 1-3 7."""
    starts, ends = ([each for each in sorted(numbers) if each + step not in numbers] for step in (-1, 1))
    return " ".join(f"{a}" if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True))


def _table(fragments: list[dict[str, Any]]) -> list[str]:
    def cells(key: str) -> list[str]:
        return ["" if each[key] is None else f"{round(each[key], 3) + 0.0:g}" for each in fragments]

    columns = {"fragment": [str(place + 1) for place in range(len(fragments))]}
    columns |= {key: cells(key) for key in ("electrons", "charge", "moment") if any(cells(key))}
    columns["energy (hartree)"] = [
        f"{each['energy']:.6f}" + ("" if each["energy_error"] is None else f" ± {each['energy_error']:.1e}")
        for each in fragments
    ]
    padded = [
        [cell.rjust(max(map(len, [name, *own]))) for cell in (name, *own)] for name, own in columns.items()
    ]
    atoms = [
        "atoms" if fragments[0]["charge"] is not None else "terms",
        *(_ranges(e["atoms"]) for e in fragments),
    ]
    return ["  ".join(row) for row in zip(*padded, atoms, strict=True)]


def _trust(own: dict[str, Any]) -> str:
    text = f"v_emb has an rms of {own['v_emb_rms']:.4f} hartree over the electrons."
    if not own["errors"]:
        return text
    sizes = sorted(((part["value"], name) for name, part in own["errors"].items()), reverse=True)
    parts = ", ".join(f"{name}\xa0{size:.1e}" for size, name in sizes)
    return (
        f"{text} Trust it to about ±\xa0{own['v_emb_error']:.2g} at nine points in ten; the standard errors "
        f"are {parts}. A difference of a cluster's energies feels less: see energy_error in Python."
    )


def _lines(summary: dict[str, Any]) -> list[str]:
    if (own := summary["embedding"]) is None:
        return ["The embedding is not finished: run the same command again to resume it."]
    lines = [] if own["converged"] else [f"NOT CONVERGED: {own['failure']}"]
    without = f"without v_emb, {own['misplaced_without']:.2%}"
    without += " at the starting charges" * own["one_chemical_potential"]
    lines += [f"{own['misplaced']:.3%} of the electrons are misplaced; {without}.", ""]
    lines += [*_table(own["fragments"]), "", _trust(own)]
    filling = "one chemical potential" if own["one_chemical_potential"] else "fixed numbers of electrons"
    lines.append(
        f"The fragments have {own['functional'] or 'no functional'}, {own['smearing']} smearing of "
        f"{own['temperature']:g} hartree, and {filling}."
    )
    if own["total_energy"] is not None:
        lines[-1] += f" The whole's energy is {own['total_energy']:.6f} hartree."
    cost = f"{own['iterations']} steps, {own['eigensolves']} eigensolves, {own['seconds']:.1f} s"
    lines.append(f"ε\xa0=\xa0{own['epsilon']:g}; {cost}.")
    if own["converged"] and "scan" in own:
        lines[-1] += f" Why that ε: {own['scan']['reason']}."
    return lines + [f"note: {note}" for note in own["notes"] if not note.startswith("NOT CONVERGED")]


def print_embedding(summary: dict[str, Any]) -> None:
    for line in _lines(summary):
        text = textwrap.fill(line, 80, subsequent_indent="  ", break_on_hyphens=False, drop_whitespace=True)
        print(*map(printable, text.replace("\xa0", " ").split("\n")), sep="\n")


def _finished(results: Results, arguments: Namespace) -> Embedding:
    for flag in ("compare", "for_fitting", "run", "mesh", "bands"):
        if getattr(arguments, flag, None) not in (None, False, []):
            raise InputError(f"--{flag.replace('_', '-')} is for an inversion, and this is an embedding")
    if results.embedding is None:
        raise InputError(
            f"the embedding in {results.path} is not finished: run its command again to resume it"
        )
    return results.embedding


def _writer(arguments: Namespace, results: Results) -> Writer:
    inputs = filter(None, [results.path, getattr(arguments, "molecule", None)])
    return Writer(arguments.force, list(inputs), results._archive.sources.values())


def show(results: Results, arguments: Namespace) -> int:
    if arguments.json:
        print(json.dumps(results.summary(), indent=1))
    else:
        print_embedding(results.summary())
    return CONVERGED


def export(results: Results, arguments: Namespace) -> int:
    result, fragment, mol = _finished(results, arguments), (arguments.fragment or 1) - 1, None
    if arguments.molecule or arguments.basis:
        atoms = read_xyz(arguments.molecule) if arguments.molecule else cluster_atoms(result, fragment)
        has_orbitals = arguments.basis or arguments.output.suffix.lower() == ".molcas"
        mol = molecule_of(atoms, arguments.basis) if has_orbitals else None
    cut = chosen_cut(cast(Any, result), arguments.line, arguments.average, arguments.points)
    chosen = {"field": arguments.field, "points": arguments.points, "fragment": fragment}
    export_embedding(result, _writer(arguments, results), arguments.output, **chosen, cut=cut, mol=mol)
    return CONVERGED if result.converged else NOT_CONVERGED


def plot(results: Results, arguments: Namespace) -> int:
    from sable_hpc.plots.chart import save_charts
    from sable_hpc.plots.embedding import embedding_chart
    from sable_hpc.plots.energy_units import in_unit

    result = _finished(results, arguments)
    chart = embedding_chart(result, chosen_cut(cast(Any, result), arguments.line, arguments.average))
    print(
        *save_charts(
            [in_unit(chart, arguments.unit)], arguments.output, _writer(arguments, results), arguments.pdf
        ),
        sep="\n",
    )
    return CONVERGED
