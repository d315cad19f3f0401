"""Against ABINIT, PySCF's periodic Hartree-Fock, and published inversions of Monte Carlo densities."""

import re
import shutil

import h5py
import numpy as np
import pytest
from crystals import LOPSIDED, silicon
from scipy.io import netcdf_file
from support import ROOT

import sable_hpc as sb
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.spread import weighted_spread
from sable_hpc.benchmark.espresso import ONE_CORE
from sable_hpc.benchmark.measure import measured
from sable_hpc.model.units import ELECTRONVOLT
from sable_hpc.solvers.scf.mean_field import MeanField
from sable_hpc.terms.term import Weights

pytestmark = pytest.mark.slow
ABINIT = """acell 3*1.0 rprim 0.1 4.1 4.2  4.0 0.0 4.1  4.2 4.1 0.2
ntypat 2 znucl 14 6 natom 2 typat 1 2 xred 0 0 0 0.26 0.25 0.23 pseudos "Si.psp8, C.psp8"
ecut 14 ngkpt 2 2 3 nshiftk 1 shiftk 0.5 0 0 chksymbreak 0 tolvrs 1e-18 nstep 80 prtwf 0 diemac 8
"""
SYMMETRIC = """acell 3*10.26 rprim 0 .5 .5 .5 0 .5 .5 .5 0 ntypat 1 znucl 14
natom 2 typat 1 1 pseudos "Si.psp8" xred 3*0 3*0.25 ecut 10 ngkpt 2 2 2 nshiftk 4
shiftk .5 .5 .5 .5 0 0 0 .5 0 0 0 .5 tolvrs 1e-18 nstep 80 prtwf 0
"""
MAGNET = "nsppol 2 occopt 7 tsmear 0.02 spinmagntarget 1.0 nband 10 iomode 3\n"


@pytest.mark.skipif(not shutil.which("abinit"), reason="needs abinit")
@pytest.mark.parametrize(
    "text", [ABINIT, SYMMETRIC, ABINIT + MAGNET], ids=["plain", "four shifts", "spin, netCDF"]
)
def test_abinits_density_gives_its_functionals_potential(text, solids, cli, tmp_path):
    for name in ("Si.psp8", "C.psp8"):
        shutil.copy(solids / "pseudos" / "pbe" / name, tmp_path)
    (tmp_path / "run.abi").write_text(text)
    measured(["abinit", "run.abi"], folder=tmp_path, variables=ONE_CORE)
    assert cli("invert", next(tmp_path.glob("runo_DEN*")), "-o", tmp_path / "out.h5").status == 0
    (result,) = sb.load(tmp_path / "out.h5").inversions
    assert sb.compare(result, "pbe").rms < 1e-3 and result.moment == pytest.approx(
        text.count("nsppol"), abs=1e-6
    )
    xc = re.findall(r"^xc +: *(\S+)", (tmp_path / "run.abo").read_text(), re.MULTILINE)[-1]
    assert result.decomposition.xc == pytest.approx(float(xc), abs=1e-4)
    printed = (tmp_path / "runo_EIG").read_text()
    levels = np.array(re.search(r"reduced coord\)\n(.*)", printed)[1].split()[:4], dtype=float)
    assert np.abs(np.diff(result.bands[:, :4]) - np.diff(levels)).max(axis=1).min() < 1e-4


@pytest.mark.skipif(not shutil.which("abinit"), reason="needs abinit")
def test_abinits_other_files_are_read_or_refused(tmp_path):
    """With an HGH file, a second dataset along a band path, and classic netCDF."""
    head = "Si\n14 4 010605\n3 7 1 0 2001 0\n0.44 -7.33610297 0 0 0\n"
    (tmp_path / "soft.psp").write_text(
        head + "0.42273813 5.90692831 3.25819622 0\n0.48427842 2.72701346 0 0\n0 0 0\n"
    )
    path = "ndtset 2 iscf2 -2 getden2 1 kptopt2 -1 ndivk2 2 kptbounds2 0 0 0 .5 0 0 "
    path += "tolwfr2 1e-8 prtden2 1 iomode1 3"
    (tmp_path / "run.abi").write_text(
        SYMMETRIC.replace("Si.psp8", "soft.psp").replace("tolvrs", "tolvrs1") + path
    )
    measured(["abinit", "run.abi"], folder=tmp_path, variables=ONE_CORE)
    with pytest.raises(sb.InputError, match="band path"):
        sb.read_calculation(tmp_path / "runo_DS2_DEN")
    with h5py.File(tmp_path / "runo_DS1_DEN.nc") as new, netcdf_file(tmp_path / "old_DEN.nc", "w") as classic:
        classic.createDimension("number_of_spinor_components", 1)
        for name, values in (
            (name, np.asarray(new[name])) for name in new if name != "number_of_spinor_components"
        ):
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, length in zip(axes, values.shape, strict=True):
                classic.createDimension(axis, length)
            classic.createVariable(name, values.dtype, axes).data[...] = values
    found = sb.read_calculation(tmp_path / "old_DEN.nc")
    assert found.density.local and sb.compare(sb.invert(found, guide="none"), "lda").rms < 3e-3


def test_pyscfs_periodic_hartree_fock_has_our_energy():
    """Its orbitals, in plane waves, have its energy here too; and the larger basis then lowers that."""
    gto, scf, df = (pytest.importorskip(f"pyscf.pbc.{name}") for name in ("gto", "scf", "df"))
    basis = silicon((3, 1, 1), 26, LOPSIDED[::-1], (0.27, 0.24, 0.22), symmetry=False)
    system, g = basis.system, basis.m @ basis.system.cell.reciprocal
    atoms = [("Si", position) for position in system.positions @ system.lattice]
    cell = gto.M(
        a=system.lattice,
        atom=atoms,
        unit="bohr",
        basis="gth-szv",
        pseudo="gth-pade",
        ke_cutoff=104,
        verbose=0,
    )
    theirs = scf.KRHF(
        cell, np.array([*basis.k_points, -basis.k_points[basis.k_points.any(axis=1)][0]]), exxdiv="ewald"
    ).run()
    waves = [
        df.ft_ao.ft_ao(cell, g, kpt=k) @ each[:, :4]
        for k, each in zip(basis.k_points, theirs.mo_coeff, strict=False)
    ]
    orbitals = np.swapaxes(waves, 1, 2) * basis.mask[:, None] / system.cell.volume**0.5
    assert MeanField(basis, Weights()).evaluate(
        Orbitals.from_whole(basis, orbitals), np.ones((2, 4))
    ).energy == pytest.approx(theirs.e_tot, abs=1e-6)
    assert 0 < theirs.e_tot - sb.hartree_fock(basis, tolerance=1e-4, stability=False).energy.total < 0.2


@pytest.mark.parametrize(
    ("name", "gap"), [("si", 2.719), pytest.param("nacl", 5.234, marks=pytest.mark.long)]
)
def test_monte_carlo_densities_give_the_published_gaps(name, gap, solids, tmp_path):
    """Aouina, Gatti, Chen, Zhang and Reining, Phys. Rev. B 107, 195123."""
    for path in (*(solids / "qmc").iterdir(), ROOT / "docs" / "examples" / f"qmc-{name}.toml"):
        (tmp_path / path.name).symlink_to(path)
    (result,) = sb.run(tmp_path / f"qmc-{name}.toml", tmp_path / "out.h5").inversions
    assert result.converged and result.gamma_gap / ELECTRONVOLT == pytest.approx(gap, abs=0.04)
    assert 1e-4 < result.resampling.gamma_gap / ELECTRONVOLT < 0.04
    table = sb.read_field(
        tmp_path / f"{name}_qmc_dens_vxc.csv",
        quantity="potential",
        column="vxc_qmc",
        lattice=result.basis.system.lattice,
    )
    published = result.basis.fields.field(table.coefficients(result.basis.system, result.v_xc.m))
    apart = result.v_xc - published
    apart = np.asarray(apart - apart.pair(result.density) / result.density.integral)
    assert np.mean(np.abs(apart) < result.v_xc_band.sample()[1]) > 0.9
    # The table keeps the waves near the cut-off, as a given ε does.
    plain = sb.invert(result.basis, result.reference, epsilon=1e-5)
    assert weighted_spread(plain.v_xc - published, result.density) < (0.01 if name == "si" else 0.03)
