"""A job's inversions, shared among groups of ranks."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from sable_hpc.analysis.perturbation import density_matrix_distance, random_noise
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.dual.maximiser import Maximiser, default_tolerance
from sable_hpc.errors import InputError, Stopped
from sable_hpc.inversion.invert import is_split_unasked, maximiser_for, run_inversion
from sable_hpc.inversion.path import History
from sable_hpc.io.case.setup import Setup
from sable_hpc.io.store import records
from sable_hpc.io.store.records import Record
from sable_hpc.io.store.results import is_perturbed, run_name
from sable_hpc.references.source import Reference
from sable_hpc.solvers.progress import Step, log
from sable_hpc.solvers.results import GroundState
from sable_hpc.workflow import plan
from sable_hpc.workflow.journal import Journal, outcome
from sable_hpc.workflow.plan import Run


class Sweep:
    def __init__(
        self, journal: Journal, setup: Setup, reference: Reference, hartree_fock: GroundState | None
    ) -> None:
        assert journal.settings.inversion is not None
        self.journal, self.setup, self.hartree_fock = journal, setup, hartree_fock
        self.reference = replace(reference, notes=(*reference.notes, *journal.notes))
        self.table, self.runs = journal.settings.inversion, journal.archive.header["runs"]

    def execute(self, pending: list[int]) -> None:
        journal, basis = self.journal, self.reference.basis
        options, world = journal.options, journal.world
        # Interacting electrons have no k-points to divide.
        by_runs = options.distribute == "auto" and any(self.table.coupling or ())
        groups = options.groups or plan.group_count(
            basis, len(pending), "runs" if by_runs else options.distribute
        )
        groups = int(-world.max(-groups))  # nodes may differ in memory
        world.together(lambda: basis.check_memory(world.size // groups))
        number = world.rank * groups // world.size
        comm = world if groups == 1 else world.split(number)
        if world.rank == 0 and world.size > 1:
            log.info(f"{groups} group(s) of ranks share the inversions, and each divides its k-points")
        basis, queue = basis.on(comm), plan.Queue(journal.claims, plan.chains(self.runs, pending), number)
        maximiser = lru_cache(len(self.table.method))(partial(self._maximiser, basis))
        report = options.on_progress or (lambda done, total: None)

        def work() -> bool:
            report(0, len(pending))
            try:
                while not journal.must_stop(comm):
                    if (index := comm.on_root(queue.take)) is None:
                        return False
                    run = self.runs[index]
                    self._invert(index, maximiser(run["method"], run.get("coupling", 0.0)))
                    if options.on_progress is not None:
                        report(len(list(queue.folder.iterdir())), len(pending))
            except Stopped:
                pass
            except InputError:
                queue.halt()
                raise
            queue.halt()
            return True

        stopped = world.max(world.together(work))
        if comm is not world:
            comm.free()
        if stopped:
            raise Stopped

    def _maximiser(self, basis: PlaneWaveBasis, method: str, coupling: float) -> Maximiser:
        run: Run = {"method": method, "coupling": coupling, "epsilon": 1.0}
        if method == "newton" and any(map(is_perturbed, self.runs)):
            # Q and R are quotients of small differences between runs.
            run["tolerance"] = self.table.tolerance or default_tolerance(basis, method, coupling) / 100
        return maximiser_for(basis, self.table.of_run(run, self.setup.occupations), self.reference.levels)

    def _perturbed(self, run: Run) -> Reference:
        clean, density = self.reference, self.reference.density
        if run["truncate"] is not None:
            density = density.truncated(run["truncate"])
        if run["noise"]:
            density += random_noise(density, run["noise"], seed=run["seed"], gamma=run["gamma"])
        if run["perturbation"] is not None:
            density += self.setup.perturbations[run["perturbation"]]
        added = (density - clean.density).norm("X", gamma=run["gamma"])
        return replace(
            clean,
            components=clean.components.with_scalar(density),
            total_energy=None if added else clean.total_energy,
            local=None if added and clean.local else clean.local,
            noise_level=None if clean.noise_level is None else clean.noise_level + added,
        )

    def _invert(self, index: int, maximiser: Maximiser) -> None:
        journal, table, run, comm = self.journal, self.table, self.runs[index], maximiser.basis.comm
        analysis, record_name = journal.settings.analysis, f"walk_{index}"

        def on_step(step: Step) -> None:
            if journal.options.callback is not None:
                journal.options.callback(replace(step, solver=f"run {index}"))
            if journal.must_stop(comm):
                raise Stopped

        def save_history(arrays: Record) -> None:
            if (orbitals := arrays.get("unfinished_orbitals")) is not None:
                arrays = arrays | {"unfinished_orbitals": journal.put_on_disk(comm, record_name, orbitals)}
            journal.save(comm, record_name, lambda: arrays)

        known = (
            comm.together(lambda: journal.archive.read(record_name))
            if record_name in journal.archive.names
            else {}
        )
        if known and comm.rank == 0:
            log.info(f"run {index} resumes its choice of ε after {len(known.get('steps', ()))} step(s)")
        splits = analysis.split_xc or is_split_unasked(journal.settings.reference.kind, maximiser.basis)
        result = run_inversion(
            maximiser,
            self._perturbed(run),
            table.of_run(run, self.setup.occupations),
            hartree_fock=self.hartree_fock if splits else None,
            callback=on_step,
            history=History(known, save_history),
        )
        if table.homo is not None or table.zero_at is not None:
            result = result.with_gauge(homo=table.homo, zero_at=table.zero_at)
        result = journal.with_orbitals_on_disk(run_name(index), result)
        extras = journal.band_path(result)

        def record() -> Record:
            if analysis.norm_gamma:
                norms = [
                    (result.density - result.reference).norm("X", gamma=gamma)
                    for gamma in analysis.norm_gamma
                ]
                extras.update(norm_gamma=np.array(analysis.norm_gamma), distance_by_gamma=np.array(norms))
            if analysis.density_matrices and self.hartree_fock is not None:
                extras["density_matrix_distance_to_hartree_fock"] = density_matrix_distance(
                    result, self.hartree_fock
                )
            return records.encode_result(result) | extras

        journal.save(comm, run_name(index), record)
        if comm.rank == 0:
            log.info(f"run {index} ({plan.describe_run(run)}): {outcome(result)}")
