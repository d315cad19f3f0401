"""Defaults and checks that the ground states share with the inversions."""

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError, integer
from sable_hpc.solvers.occupations import has_whole_bands

DEFAULT_ITERATIONS = {"newton": 2000, "diis": 500, "rotation": 1_000_000}
SCF_TOLERANCE = 1e-9


def check_method(
    basis: PlaneWaveBasis, method: str, diis_error: str, aufbau: str, temperature: float
) -> None:
    if method == "rotation" and (aufbau != "local" or temperature or not has_whole_bands(basis)):
        raise InputError(
            'method = "rotation" keeps the occupations fixed: it needs the local aufbau at T = 0'
        )
    if method == "diis" and diis_error == "averaged" and basis.matrix_free:
        raise InputError('diis_error = "averaged" is a dense matrix: it needs matrix_free = false')


def check_count(basis: PlaneWaveBasis, temperature: float) -> None:
    """Without a temperature, a determinant needs whole electrons of each spin."""
    if temperature or has_whole_bands(basis):
        return
    system = basis.system
    if system.has_spinors:
        raise InputError(
            f"electrons = {system.electrons:g} fill no whole bands: give the atoms moments, or a temperature"
        )
    if system.unpaired is None:
        raise InputError(
            f"electrons = {system.electrons:g} is not even, so the shells cannot be closed: give unpaired, "
            "the number of electrons of spin up less those of spin down; or for a metal a temperature"
        )
    raise InputError(
        f"electrons = {system.electrons:g} and unpaired = {system.unpaired:g} leave half an electron in "
        "each spin: make both even or both odd"
    )


def refuse_spinors(basis: PlaneWaveBasis, what: str) -> None:
    if basis.system.has_spinors:
        raise InputError(f"{what} cannot be used with spin-orbit coupling or non-collinear spin")


def iteration_limit(method: str, given: int | None) -> int:
    return DEFAULT_ITERATIONS[method] if given is None else integer("max_iterations", given, least=1)


def check_free_moment(temperature: float, functional: str | None) -> None:
    if not temperature or functional is None:
        raise InputError("free_moment needs a functional and a temperature: for whole bands, give unpaired")
