"""The commands that compute from a result: widths and masses, the density of states, and the kernel."""

import json
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sable_hpc.analysis.band_widths import BandWidth, band_widths
from sable_hpc.analysis.density_of_states import density_of_states
from sable_hpc.analysis.fourier import chi0, fourier_components
from sable_hpc.analysis.kernel import Kernel
from sable_hpc.analysis.kernel import kernel as kernel_of
from sable_hpc.analysis.levels import is_metal
from sable_hpc.analysis.masses import EffectiveMass, effective_masses
from sable_hpc.cli.main import CONVERGED, NOT_CONVERGED
from sable_hpc.cli.reports import chosen_result, warn, writer_for
from sable_hpc.errors import InputError
from sable_hpc.io.store.results import Results
from sable_hpc.model import units
from sable_hpc.model.rounding import with_error
from sable_hpc.runtime.comm import Communicator

_MOST_WAVES = 20  # that are printed unasked


def _result(path: Path, run: int | None) -> Any:
    return chosen_result(Results.verified(path), run)


def _plain(value: Any) -> Any:
    array = np.asarray(value)
    return (np.stack([array.real, array.imag], axis=-1) if array.dtype.kind == "c" else array).tolist()


def _report(arguments: Namespace, data: dict[str, Any], lines: list[str], *results: Any) -> int:
    converged = data.get("converged", True) and all(each.converged for each in results)
    print(
        json.dumps(data | {"converged": converged}, indent=1, default=_plain)
        if arguments.json
        else "\n".join(lines)
    )
    if not converged:
        warn("these numbers are of a run that is NOT CONVERGED")
    return CONVERGED if converged else NOT_CONVERGED


def _unit(result: Any) -> tuple[float, str]:
    return (units.ELECTRONVOLT, "eV") if result.basis.system.atoms else (1.0, "hartree")


def _vector(values: Any) -> str:
    return "(" + ", ".join(f"{each:g}" for each in np.round(values, 3) + 0.0) + ")"


def _width_line(width: BandWidth, unit: float) -> str:
    last = "the Fermi level" if width.last is None else width.last + 1
    name = f"bands {width.first + 1} to {last}" + f", spin {width.spin}" * bool(width.spin)
    ends = f"from {width.bottom / unit:.3f} to {width.top / unit:.3f}"
    return f"  {name}: {with_error(width.value, width.error, unit)}, {ends}"


def _mass_lines(masses: tuple[EffectiveMass, ...]) -> Iterator[str]:
    place = None
    for mass in masses:
        if place != (place := (mass.edge, mass.k, mass.spin)):
            name = f"At the {mass.edge} band's edge," if mass.edge else "At"
            yield f"  {name} k = {_vector(mass.k)}" + f", spin {mass.spin}" * bool(mass.spin) + ":"
        value = (
            f"withheld, as {mass.withheld}" if mass.value is None else with_error(mass.value, mass.error, 1.0)
        )
        yield f"    band {mass.band + 1} along {_vector(mass.direction)}: {value}"


def levels(arguments: Namespace, comm: Communicator) -> int:
    result = _result(arguments.results, arguments.run)
    widths = band_widths(result, bands=arguments.bands and [each - 1 for each in arguments.bands])
    asked = {
        "k": arguments.k,
        "band": arguments.band and arguments.band - 1,
        "directions": arguments.direction,
    }
    unit, name = _unit(result)
    zero = "Fermi level" if is_metal(result) else "highest occupied level"
    lines = [f"Band widths in {name}, with their ends from the {zero}:"]
    lines += [_width_line(each, unit) for each in widths]
    masses: tuple[EffectiveMass, ...] = ()
    withheld = {}
    try:
        masses = effective_masses(result, **asked)
        lines += ["Effective masses, in electron masses:", *_mass_lines(masses)]
    except InputError as reason:
        if any(each is not None for each in asked.values()):
            raise
        withheld["masses"] = str(reason)
        lines.append(f"No effective masses, since {reason}")
    data = {"widths": list(map(asdict, widths)), "masses": list(map(asdict, masses)), "withheld": withheld}
    return _report(arguments, data, lines, result)


def dos(arguments: Namespace, comm: Communicator) -> int:
    if arguments.output is None and not arguments.json:
        raise InputError("say where it is to go: -o FOLDER for a figure and its numbers, or --json")
    results = Results.verified(arguments.results)
    result = chosen_result(results, arguments.run)
    found = density_of_states(
        result, mesh=arguments.mesh, broadening=arguments.broadening, empty=arguments.empty
    )
    unit, name = _unit(result)
    method = (
        "tetrahedra" if found.broadening is None else f"Gaussians of {found.broadening / unit:.3g} {name}"
    )
    lines = [f"The density of states by {method}, on {'×'.join(map(str, found.mesh))} k-points."]
    if is_metal(result):
        value, error = (
            None if each is None else float(np.interp(0, found.energies, each.sum(axis=0)))
            for each in (found.values, found.errors)
        )
        lines.append(
            f"At the Fermi level: {with_error(value or 0.0, error, 1 / unit)} states per {name} and cell"
        )
    if found.errors is None or 2 * found.mesh_errors.sum() > found.errors.sum():
        lines.append("Most of its error is that mesh's: raise --mesh to lessen it.")
    if arguments.output is not None:
        from sable_hpc.plots.chart import save_charts
        from sable_hpc.plots.energy_units import in_unit
        from sable_hpc.plots.levels import states_chart

        chart = in_unit(states_chart(result, found), arguments.unit)
        lines += map(
            str, save_charts([chart], arguments.output, writer_for(arguments, results), arguments.pdf)
        )
    return _report(arguments, asdict(found), lines, result)


def fourier(arguments: Namespace, comm: Communicator) -> int:
    result = _result(arguments.results, arguments.run)
    found = fourier_components(result, arguments.wave)
    shown = np.arange(len(found.q))
    if arguments.wave is None:
        sizes = np.abs(found.values).max(axis=0)
        shown = np.flatnonzero(sizes > 1e-9 * sizes.max())[:_MOST_WAVES]
    if arguments.chi0 and arguments.wave is None:
        raise InputError("--chi0 needs a wave vector: give --wave")
    response = chi0(result, found.m) if arguments.chi0 else None
    lines = ["Fourier components of v_xc in hartree, with q in 1/bohr:"]
    for place in shown:
        parts = []
        for spin, value in enumerate(found.values[:, place]):
            error = None if found.errors is None else found.errors[spin, place]
            name = ("up ", "down ")[spin] * (len(found.values) > 1)
            real, imaginary = (with_error(each, error, 1.0) for each in (value.real, value.imag))
            parts.append(f"{name}real {real}, imaginary {imaginary}")
        if response is not None:
            error = None if response.errors is None else response.errors[0, place]
            parts.append(f"χ₀ {with_error(response.values[0, place], error, 1.0)}")
        lines.append(f"  m = {_vector(found.m[place])}, q = {found.q[place]:.4f}: {'; '.join(parts)}")
    return _report(arguments, {"v_xc": asdict(found), "chi0": response and asdict(response)}, lines, result)


def _kernel_lines(found: Kernel) -> Iterator[str]:
    yield f"m = {_vector(found.m)}, q = {found.q:.4f}/bohr, in atomic units:"
    for name, key in (("f_xc", "f_xc"), ("G", "local_field_factor"), ("χ", "chi"), ("χ₀", "chi0")):
        if (value := getattr(found, key)) is not None:
            yield f"  {name} = {with_error(value, getattr(found, key + '_error'), 1.0)}"
    if found.withheld:
        yield f"  f_xc is withheld, as {found.withheld}"


def kernel(arguments: Namespace, comm: Communicator) -> int:
    perturbed = [_result(path, arguments.run) for path in arguments.results]
    unperturbed = arguments.unperturbed and _result(arguments.unperturbed, arguments.run)
    found = [each for result in perturbed for each in kernel_of(result, unperturbed, m=arguments.wave)]
    lines = [line for each in found for line in _kernel_lines(each)]
    return _report(arguments, {"kernel": list(map(asdict, found))}, lines, *perturbed)
