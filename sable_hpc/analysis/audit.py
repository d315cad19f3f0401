"""The audit of a density's source: which premises of the printed numbers fail."""

from sable_hpc.analysis.results import Inversion
from sable_hpc.model.premises import FailedPremise
from sable_hpc.references.source import Reference
from sable_hpc.solvers.inversion.result import Solution


def audit(solution: Solution, result: Inversion, reference: Reference) -> list[FailedPremise]:
    """`result` has its errors and its decomposition, if it converged. Collective."""
    return list(reference.failed_premises)
