"""The public names. Each is promised for every later release; all other modules are internal."""

from sable_hpc.analysis import rpa as _random_phase
from sable_hpc.analysis.band_widths import band_widths
from sable_hpc.analysis.bands import Bands, bands
from sable_hpc.analysis.comparison import Comparison, compare
from sable_hpc.analysis.density_of_states import density_of_states
from sable_hpc.analysis.fourier import chi0, fourier_components
from sable_hpc.analysis.kernel import kernel
from sable_hpc.analysis.masses import effective_masses
from sable_hpc.analysis.perturbation import Sensitivity, density_matrix_distance, random_noise, sensitivity
from sable_hpc.analysis.rpa import rpa_energy
from sable_hpc.analysis.scores import score
from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.inversion import invert as _inversion
from sable_hpc.io.codes.calculation import Calculation, read_calculation
from sable_hpc.io.codes.pseudopotentials import System
from sable_hpc.io.fields.read import read_field
from sable_hpc.io.store.results import save
from sable_hpc.model.potentials import Fourier, Gaussian, Nucleus, SquareWell
from sable_hpc.public.embedding import Embedding, embed
from sable_hpc.public.files import Results, load, run
from sable_hpc.public.results import GroundState, Inversion, publishing
from sable_hpc.solvers.correlated import ground_states as _correlated
from sable_hpc.solvers.scf import minimise as _mean_fields
from sable_hpc.solvers.scf import oep as _optimised

invert = publishing(_inversion.invert)
hartree_fock = publishing(_mean_fields.hartree_fock)
kohn_sham = publishing(_mean_fields.kohn_sham)
minimise = publishing(_mean_fields.minimise)
oep = publishing(_optimised.oep)
rpa = publishing(_random_phase.rpa)
fci = publishing(_correlated.fci)
ccsd = publishing(_correlated.ccsd)

__all__ = [
    "Bands",
    "Calculation",
    "Comparison",
    "Embedding",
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
    "band_widths",
    "bands",
    "ccsd",
    "chi0",
    "compare",
    "density_matrix_distance",
    "density_of_states",
    "effective_masses",
    "embed",
    "fci",
    "fourier_components",
    "hartree_fock",
    "invert",
    "kernel",
    "kohn_sham",
    "load",
    "minimise",
    "oep",
    "random_noise",
    "read_calculation",
    "read_field",
    "rpa",
    "rpa_energy",
    "run",
    "save",
    "score",
    "sensitivity",
]
