"""The densities of Hartree-Fock, OEP and Kohn-Sham ground states."""

from typing import Any

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.model.libxc import functional_named
from sable_hpc.references.source import Computed
from sable_hpc.solvers.progress import Callback
from sable_hpc.solvers.results import GroundState
from sable_hpc.solvers.scf.minimise import hartree_fock, kohn_sham
from sable_hpc.solvers.scf.oep import oep
from sable_hpc.solvers.scf.options import check_count, check_free_moment, check_method, refuse_spinors
from sable_hpc.terms.exchange import check_exchange
from sable_hpc.terms.exchange_kernel import check_mesh
from sable_hpc.terms.meta_gga import check_meta_gga
from sable_hpc.terms.xc import check_has_energy


class HartreeFock(Computed):
    kind, title = "hartree-fock", "Hartree-Fock"

    def __init__(self, **options: Any) -> None:
        self.options = options

    def check(self, basis: PlaneWaveBasis) -> None:
        check_exchange(basis)
        check_count(basis, self.options["temperature"])
        check_method(basis, *(self.options[key] for key in ("method", "diis_error", "aufbau", "temperature")))
        check_mesh(basis)

    def solve(
        self, basis: PlaneWaveBasis, start: GroundState | None, callback: Callback | None
    ) -> GroundState:
        return hartree_fock(basis, **self.options, start=start, callback=callback)


class OptimisedPotential(Computed):
    kind, title = "oep", "OEP"

    def __init__(self, **options: Any) -> None:
        self.options = options

    def check(self, basis: PlaneWaveBasis) -> None:
        check_exchange(basis)
        refuse_spinors(basis, "the OEP")
        check_count(basis, 0.0)
        check_mesh(basis)

    def solve(
        self, basis: PlaneWaveBasis, start: GroundState | None, callback: Callback | None
    ) -> GroundState:
        return oep(basis, **self.options, start=start, callback=callback)


class KohnSham(Computed):
    kind = "dft"

    def __init__(self, functional: str, **options: Any) -> None:
        self.options: dict[str, Any] = options | {"functional": functional}
        self.title = f"Kohn-Sham ({functional})"

    def check(self, basis: PlaneWaveBasis) -> None:
        if basis.system.dimension != 3:
            raise InputError('kind = "dft" needs three dimensions')
        if self.options.get("free_moment"):
            check_free_moment(self.options.get("temperature", 0.0), self.options["functional"])
        functional = functional_named(self.options["functional"])
        check_has_energy(functional)
        check_meta_gga(basis, functional)
        if functional.exact_exchange is not None:
            check_exchange(basis)
            check_mesh(basis)

    def solve(
        self, basis: PlaneWaveBasis, start: GroundState | None, callback: Callback | None
    ) -> GroundState:
        return kohn_sham(basis, **self.options, start=start, callback=callback)
