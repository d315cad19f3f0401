"""A folder whose XML is that of a later nscf or bands run, which has kept the density of an earlier one."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sable_hpc.io.codes.output import CodeOutput
from sable_hpc.io.codes.pseudopotentials import has_spin_orbit_part, read_pseudopotential
from sable_hpc.model.atoms import chemical_symbol
from sable_hpc.model.premises import FailedPremise, Premise

_COLLINEAR = 1e-10  # of the magnetisation, across its axis. Spin-orbit coupling always turns it by more.


def _earlier_pseudopotentials(output: CodeOutput, folder: Path) -> dict[str, list[Path]]:
    """By label. Each run copies its own into the folder, and removes none."""
    others = sorted(set(folder.glob("*.[uU][pP][fF]")) - set(output.pseudopotentials.values()))
    elements = {path: chemical_symbol(read_pseudopotential(path).element) for path in others}
    return {
        label: [path for path in others if elements[path] == chemical_symbol(label)]
        for label in output.pseudopotentials
    }


def _along_its_axis(output: CodeOutput) -> np.ndarray | None:
    """The magnetisation, if it is a vector that has one axis everywhere."""
    vector = output.densities[1:]
    if len(vector) != 3 or not vector.any():
        return None
    axis = np.linalg.eigh((vector @ vector.conj().T).real)[1][:, -1]
    along = axis @ vector
    if np.linalg.norm(vector - np.outer(axis, along)) > _COLLINEAR * np.linalg.norm(along):
        return None
    return along * np.copysign(1, along[~output.m.any(axis=1)].real)


def as_of_the_earlier_run(output: CodeOutput, folder: Path) -> CodeOutput:
    """With what the folder still shows of the settings that made the density."""
    earlier = _earlier_pseudopotentials(output, folder)
    is_magnetic, along = len(output.densities) == 4 and output.densities[1:].any(), _along_its_axis(output)
    scalar = {
        label: paths[0]
        for label, paths in earlier.items()
        if len(paths) == 1 and not has_spin_orbit_part(read_pseudopotential(paths[0]))
    }
    if output.spin_orbit and (along is not None if is_magnetic else scalar):  # as for the force theorem
        earlier = {label: paths for label, paths in earlier.items() if label not in scalar}
        note = "the density is of a scalar run, so it is inverted without the later run's spin-orbit coupling"
        output = replace(
            output,
            densities=output.densities[:1] if along is None else np.array([output.densities[0], along]),
            has_spinors=False,
            spin_orbit=False,
            pseudopotentials=output.pseudopotentials | scalar,
            notes=[*output.notes, ", and with ".join([note, *(each.name for each in scalar.values())])],
        )
    if not (names := sorted({path.name for paths in earlier.values() for path in paths})):
        return output
    reason = (
        f"the folder holds {', '.join(names)}, so the run that made the density may have had other "
        "pseudopotentials than the later one. Invert the folder as the scf run left it"
    )
    suspicions = (*output.statement.suspicions, FailedPremise(Premise.OPERATORS, reason))
    return replace(output, statement=replace(output.statement, suspicions=suspicions))
