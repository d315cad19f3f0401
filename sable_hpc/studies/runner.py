"""`sable-hpc paper`: run the studies' case files, then draw their figures and test their claims."""

import json
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from sable_hpc.errors import InputError, choice
from sable_hpc.io import files
from sable_hpc.io.case.case import read_case
from sable_hpc.io.outputs import CASE, Kind, Writer, starting_with
from sable_hpc.io.store.archive import Archive, parts_folder
from sable_hpc.io.store.results import Results
from sable_hpc.io.text import read_text
from sable_hpc.plots.chart import Chart, save_charts
from sable_hpc.runtime.backend import Backend, select_backend
from sable_hpc.runtime.comm import Communicator
from sable_hpc.solvers.progress import log
from sable_hpc.studies import error_analysis, kernels, methods, models, sweeps
from sable_hpc.studies.findings import Claim, Finding
from sable_hpc.studies.page import VERDICTS, page
from sable_hpc.studies.workers import Stop, workers
from sable_hpc.workflow.job import Job
from sable_hpc.workflow.journal import Options

CASES = Path(__file__).parent / "cases"
_PAGE = Kind(
    "a page of studies", (".html",), starting_with(rb"<!doctype html>.*<title>sable_hpc: the paper<")
)
_FINDINGS = Kind(
    "a study's findings", (".json",), starting_with(rb'{\s+"title": .*\s+"converged": .*\s+"figures":')
)


@dataclass(frozen=True)
class Study:
    title: str
    report: Callable[[list[Results]], Iterator[Finding]]


# A study's case files are NAME.toml and NAME-*.toml.
STUDIES = {
    "kernels": Study("The Yukawa kernels and the duality map", kernels.report),
    "model": Study("Dependence on the model: ten electrons", models.report),
    "confined": Study("Dependence on the model: six confined electrons", models.report),
    "electrons": Study("Dependence on the number of electrons", sweeps.electrons),
    "screening": Study("Dependence on the screening of the norm", sweeps.screening),
    "negative": Study("A density that is not N-representable", sweeps.negative),
    "errors": Study("Error analysis", error_analysis.report),
    "methods": Study("The three methods compared (not in the paper)", methods.report),
}


def _case_files(folder: Path, name: str) -> list[Path]:
    return sorted([*folder.glob(f"{name}.toml"), *folder.glob(f"{name}-*.toml")])


def _result_of(case: Path) -> Path:
    return case.parent.parent / "results" / f"{case.stem}.h5"


def _prepare(folder: Path, writer: Writer, names: Sequence[str]) -> list[Path]:
    """The case files in `folder`, copied there if they are missing, and all checked."""
    files.make_folder(folder)
    writer.check(folder / "index.html", _PAGE)
    for part in ("cases", "results"):
        files.make_folder(folder / part)
    for name in names:
        for shipped in _case_files(CASES, name):
            if not (folder / "cases" / shipped.name).exists():
                writer.write_text(folder / "cases" / shipped.name, CASE, read_text(shipped))
    cases = [case for name in names for case in _case_files(folder / "cases", name)]
    settings = {case: read_case(case).settings for case in cases}

    def slowness(case: Path) -> tuple[bool, float]:
        table = settings[case].inversion
        if table is None:
            raise InputError(f"{case}: a study needs an [inversion] table")
        return "rotation" in table.method, settings[case].system.electrons or 0

    # The longest first, so that no worker is left alone with one at the end.
    return sorted(cases, key=slowness, reverse=True)


def _solve(path: Path, backend: Backend, stop: Stop) -> str:
    output, began = _result_of(path), time.perf_counter()
    job = Job(read_case(path), output, Options(backend=backend, stop_requested=stop), Communicator())
    kept = ""
    try:
        job.can_continue(output)
    except InputError:  # the case was edited, or another release began it
        aside = output.with_suffix(f".{Archive(output).header['job'][:8]}.h5")
        with files.writing(output):
            output.rename(aside)
            if parts_folder(output).exists():
                parts_folder(output).rename(parts_folder(aside))
        kept = f"; its earlier results are in {aside}"
    reused = output.exists() and Results(output).summary()["complete"]
    job.execute()
    return f"{path.stem}: " + ("reused" if reused else f"{time.perf_counter() - began:.1f} s") + kept


def _report(folder: Path, writer: Writer, name: str, backend: Backend, stop: Stop) -> dict[str, Any]:
    cases = [Results(_result_of(case)) for case in _case_files(folder / "cases", name)]
    findings = list(STUDIES[name].report(cases))
    charts = [each for each in findings if isinstance(each, Chart) and each.panels]
    save_charts(charts, folder / name, writer)
    forward = [(case, case.hartree_fock) for case in cases if case.hartree_fock is not None]
    # That the paper's own methods fail is what the study of methods is there to find.
    runs = [run for case in cases for run in case.inversions if name != "methods" or run.method == "newton"]
    finest = [
        (case, min(case.inversions, key=lambda run: run.epsilon)) for case in cases if name != "methods"
    ]
    study = {
        "title": STUDIES[name].title,
        "converged": all(result.converged for result in (*runs, *(state for _, state in forward))),
        "figures": {chart.name: chart.caption for chart in charts},
        "claims": [asdict(each) for each in findings if isinstance(each, Claim)],
        "notes": [
            f"{case.path.stem}, Hartree-Fock: {note}" for case, state in forward for note in state.notes
        ]
        + [f"{case.path.stem}, ε = {run.epsilon:g}: {note}" for case, run in finest for note in run.notes],
    }
    writer.write_text(
        folder / name / "findings.json", _FINDINGS, json.dumps(study, indent=1, ensure_ascii=False)
    )
    return study


def _write_page(folder: Path, writer: Writer) -> None:
    studies = {}
    for name in STUDIES:
        if _FINDINGS.recognises(path := folder / name / "findings.json"):  # or it has not been run
            with suppress(InputError, ValueError):
                studies[name] = json.loads(read_text(path))
    writer.write_text(folder / "index.html", _PAGE, page(studies))


def run_studies(
    folder: Path, writer: Writer, names: Sequence[str], backend: str, comm: Communicator, stop: Stop
) -> bool:
    """Whether every run converged, those of the baseline methods aside."""
    names = [choice("the study", name, STUDIES) for name in dict.fromkeys(names or STUDIES)]
    chosen = comm.together(lambda: select_backend(backend, comm))
    cases, converged = comm.on_root(lambda: _prepare(folder, writer, names)), True
    log.info(f"{len(cases)} case files in {folder / 'cases'}; backend: {chosen.description}")
    with workers(chosen, comm, stop) as share:
        for line in share([partial(_solve, case) for case in cases]):
            log.info(line)
        reports = share([partial(_report, folder, writer, name) for name in names])
        for name, study in zip(names, reports, strict=True):
            converged &= study["converged"]
            if not study["converged"]:
                log.warning(f"{name}: some runs are NOT CONVERGED")
            for claim in study["claims"]:
                log.info(f"{VERDICTS[claim['holds']]:10} {name}: {claim['statement']} ({claim['computed']})")
    comm.on_root(lambda: _write_page(folder, writer))
    log.info(f"the figures and claims are on {folder / 'index.html'}")
    return converged
