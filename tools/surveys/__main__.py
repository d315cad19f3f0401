"""The surveys by name. Each yields rows of what was tried, and what was measured."""

import logging
import os
import sys
import tempfile
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

import sable_hpc as sb
from sable_hpc.benchmark.measure import Rows, one_inversion
from sable_hpc.io.case.case import read_case
from sable_hpc.io.case.setup import set_up
from sable_hpc.runtime.backend import Backend
from sable_hpc.runtime.comm import Communicator
from surveys import chains, null_survey, peers, solid_survey, weak_survey


def null_tests() -> Rows:
    """It needs pw.x, Debian's quantum-espresso-data, and SABLE_HPC_SOLIDS."""
    pseudopotentials = Path(os.environ["SABLE_HPC_SOLIDS"], "pseudos", "pbe")
    for title, tests in (("design set", null_survey.DESIGN_SET), ("held out", null_survey.HELD_OUT)):
        for name, test in tests.items():
            with tempfile.TemporaryDirectory() as folder:
                save = test.calculate(pseudopotentials, Path(folder))
                work = f"Null test, {title}: {name}, {test.functional} with the guide {test.guide}"
                yield work, str(null_survey.judge(test, save))
                yield (
                    "The same, known to be semilocal",
                    str(null_survey.judge(test, save, as_non_local=False)),
                )


def stability() -> Rows:
    converged, excess = np.transpose([chains.excess_energy(seed) for seed in range(300)])
    above, failed = (excess > 1e-7).sum(), 300 - int(converged.sum())
    measured = f"{above} end above the lowest of ten random starts; {failed} do not converge"
    yield "Hartree-Fock of 300 random chains", measured


def coverage() -> Rows:
    for fault in chains.FAULTS:
        ratios = np.transpose([chains.stated_over_true_error(fault, seed) for seed in range(100)])
        own, whole = (
            f"covers {np.mean(each >= 1):.0%}, by {np.median(each):.2g} in the median"
            for each in ratios[::-1]
        )
        yield f"Stated errors, 100 trials: {fault}", f"its own part {own}; the total {whole}"


def solid_coverage() -> Rows:
    for fault in solid_survey.FAULTS:
        trials = [solid_survey.trial(name, fault) for name in solid_survey.SOLIDS]
        covered, errors, stated = np.transpose([astuple(each) for each in trials])
        measured = (
            f"the band covers {covered.min():.0%} of the points in the worst solid; the error is "
            f"{errors.min():.1e} to {errors.max():.1e} hartree, and the stated one "
            f"{(stated / errors).min():.2g} to {(stated / errors).max():.2g} times that"
        )
        yield f"{len(trials)} solids with {fault}", measured


def weak_signals() -> Rows:
    models = [weak_survey.random_model(*each) for each in weak_survey.MODELS]
    gases = [weak_survey.electron_gas(*each) for each in weak_survey.GASES]
    for statement in weak_survey.STATEMENTS:
        errors, covered = np.transpose([each.judged(each.inverted(statement)) for each in models])
        measured = (
            f"the error is {np.median(errors):.2f} of the signal in the median, and at most "
            f"{errors.max():.2f}; the bands cover {covered.mean():.0%} of the points"
        )
        yield f"{len(models)} weak signals, given {statement}", measured
        ratios = [weak_survey.kernel_over_true(each, each.inverted(statement)) for each in gases]
        yield (
            f"{len(gases)} noisy gases, given {statement}",
            f"the kernel is {min(ratios):.2f} to {max(ratios):.2f} of LDA's",
        )


def _versus(found: dict[str, Any]) -> str:
    theirs, ours = found["their_seconds"], found["our_seconds"]
    errors = (
        f"; errors {found['our_error']:.1e} and {found['their_error']:.1e}" if "our_error" in found else ""
    )
    status = "" if found.get("converged", True) else "NOT CONVERGED; "
    return f"{status}{theirs / ours:,.0f} times as fast: {ours:.2g} s against {theirs:.3g} s{errors}"


def _papers_model(g_cut: int) -> sb.PlaneWaveBasis:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "case.toml")).write_text(one_inversion(n_bvk=5, g_cut=g_cut))
        return set_up(read_case(path), Backend(), Communicator()).basis


def rotation() -> Rows:
    found = peers.against_rotation(_papers_model(15), 1e-6)
    yield "Against the paper's route: ε = 1e-6, `n_bvk = 5`, `g_cut = 15`", _versus(found)


def idea() -> Rows:
    """It needs the package idea-latest, and SABLE_HPC_DATA."""
    density = next(Path(os.environ["SABLE_HPC_DATA"]).rglob("h2-1.6.dat"))
    yield "Against iDEA: H₂, at equal L¹ error", _versus(peers.against_idea(density, "numpy"))


def pyscf() -> Rows:
    found = peers.against_pyscf(_papers_model(12))
    measured = f"{_versus(found)}; energies differ by {found['difference']:.0e}"
    yield "Against PySCF: Hartree-Fock, `n_bvk = 5`, `g_cut = 12`", measured


_ALL = null_tests, coverage, solid_coverage, weak_signals, stability, rotation, idea, pyscf
SURVEYS = {each.__name__: each for each in _ALL}

if __name__ == "__main__":
    if not sys.argv[1:] or set(sys.argv[1:]) - SURVEYS.keys():
        sys.exit(f"name one or more of {', '.join(SURVEYS)}")
    logging.getLogger("sable_hpc").setLevel(logging.ERROR)
    for name in sys.argv[1:]:
        for row in SURVEYS[name]():
            print(*row, sep=": ", flush=True)
