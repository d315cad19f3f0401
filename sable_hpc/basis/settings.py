"""All that differs between a model and a solid in how it is discretised and solved, chosen once."""

from dataclasses import dataclass, replace

from sable_hpc.model.system import System

LARGE_BLOCK = 12  # occupied bands, from which a block is worth making real, and worth sharing among ranks


@dataclass(frozen=True, kw_only=True)
class Settings:
    # Whether the cut is |k + G|² / 2 ≤ e_cut, on the irreducible k-points; or |G|² / 2 ≤ e_cut, on all.
    cut_follows_k: bool
    # Whether the cut-off can resolve the potential. A pseudopotential is made for one that does not, so
    # its density determines only the waves that the orbitals have, and errors count only those.
    resolves_potential: bool
    # Whether a ground state costs so much time and memory that paths in ε are coarse, and keep none.
    has_dear_states: bool
    # The bound on the solver's error of u in X*. A real density has far larger errors of its own.
    tolerance: float
    # By this an estimate coarsens the mesh. A solid's is coarse already.
    mesh_ratio: float
    # The buffer above the occupied bands, which speeds up their convergence: at the least, and per so many.
    least_buffer: int
    bands_per_buffer: int
    extra_buffer: int = 0
    # Of the search for other minima. In a solid a descent from afar takes five times the iterations of
    # DIIS, most starts take about ten, and runs that end in one minimum differ by up to 5e-8 hartree.
    descends_from_afar: bool
    start_iterations: int
    same_energy: float
    # Whether transforms in three dimensions take most of the time, so that solvers spare them.
    spares_transforms: bool = False
    has_large_blocks: bool = False

    @classmethod
    def of(cls, system: System, occupied: int) -> "Settings":
        if system.atoms:
            return replace(OF_SOLIDS, has_large_blocks=occupied >= LARGE_BLOCK)
        return replace(OF_MODELS, extra_buffer=int(system.dimension > 1))

    def band_count(self, occupied: int, plane_waves: int) -> int:
        buffer = max(self.least_buffer, occupied // self.bands_per_buffer) + self.extra_buffer
        return min(plane_waves, occupied + buffer)


OF_MODELS = Settings(
    cut_follows_k=False,
    resolves_potential=True,
    has_dear_states=False,
    tolerance=1e-7,
    mesh_ratio=3.0,
    least_buffer=3,
    bands_per_buffer=6,
    descends_from_afar=True,
    start_iterations=150,
    same_energy=1e-8,
)
OF_SOLIDS = Settings(
    cut_follows_k=True,
    resolves_potential=False,
    has_dear_states=True,
    tolerance=1e-3,
    mesh_ratio=1.5,
    least_buffer=2,
    bands_per_buffer=10,
    descends_from_afar=False,
    start_iterations=30,
    same_energy=1e-6,
)
