"""The public names. Each is promised for every later release; all other modules are internal."""

from sable_hpc.analysis.bands import Bands, bands
from sable_hpc.analysis.comparison import Comparison, compare
from sable_hpc.analysis.invert import invert
from sable_hpc.analysis.perturbation import Sensitivity, density_matrix_distance, random_noise, sensitivity
from sable_hpc.analysis.results import Inversion
from sable_hpc.analysis.scores import score
from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.io.codes.calculation import Calculation, read_calculation
from sable_hpc.io.codes.pseudopotentials import System
from sable_hpc.io.fields.read import read_field
from sable_hpc.io.store.results import Results, load, save
from sable_hpc.model.potentials import Fourier, Gaussian, Nucleus, SquareWell
from sable_hpc.solvers.correlated.ground_states import ccsd, fci
from sable_hpc.solvers.results import GroundState
from sable_hpc.solvers.scf.minimise import hartree_fock, kohn_sham, minimise
from sable_hpc.solvers.scf.oep import oep
from sable_hpc.workflow.job import run

__all__ = [
    "Bands",
    "Calculation",
    "Comparison",
    "Field",
    "Fourier",
    "Gaussian",
    "GroundState",
    "InputError",
    "Inversion",
    "Nucleus",
    "PlaneWaveBasis",
    "Results",
    "Sensitivity",
    "SquareWell",
    "System",
    "bands",
    "ccsd",
    "compare",
    "density_matrix_distance",
    "fci",
    "hartree_fock",
    "invert",
    "kohn_sham",
    "load",
    "minimise",
    "oep",
    "random_noise",
    "read_calculation",
    "read_field",
    "run",
    "save",
    "score",
    "sensitivity",
]
