"""A density written as CASTEP, CASINO and QMCPACK write it, by direct sums and quadrature."""

import h5py
import numpy as np

from sable_hpc.model.units import ANGSTROM


def _rows(table):
    return "\n".join(" ".join(f"{value:.12E}" for value in row) for row in table)


def on_points(field, shape, offset=0.0, tiles=(1, 1, 1)):
    """At the points (i + offset) / n of a supercell."""
    sums, m = np.zeros(shape, complex), field.space.m * tiles
    np.add.at(
        sums, tuple((m % shape).T), field.coefficients * np.exp(2j * np.pi * (m * offset / shape).sum(1))
    )
    return np.fft.ifftn(sums, norm="forward").real


def bin_means(field, shape, tiles=(1, 1, 1)):
    nodes, weights = np.polynomial.legendre.leggauss(4)
    return sum(
        weights[at].prod() / 8 * on_points(field, shape, (nodes[at] + 1) / 2, tiles)
        for at in np.indices((4, 4, 4)).reshape(3, -1).T
    )


def castep(path, spins, shape, seed=0):
    """`spins` is the density, or with it the magnetisation. The rows come in no order."""
    cell = spins[0].space.cell
    values = np.stack([cell.volume * on_points(each, shape) for each in spins], axis=-1)
    rows = [
        " ".join(f"{i + 1:5d}" for i in at) + "".join(f"{each:20.6f}" for each in values[at])
        for at in np.ndindex(shape)
    ]
    np.random.default_rng(seed).shuffle(rows)
    lines = [" BEGIN header", " ", "  Real Lattice(A)   Lattice parameters(A)    Cell Angles"]
    lines += [f"{_rows([each / ANGSTROM])}   a = 1.0  alpha = 60.0" for each in cell.vectors]
    lines += [" ", f"   {len(spins)}   F    ! nspins, non-collinear spin"]
    lines += [f"{shape[0]} {shape[1]} {shape[2]}  ! fine FFT grid along <a,b,c>"]
    lines += [
        ' END header: data is "<a b c> charge" in units of electrons/grid_point * number of grid_points',
        " ",
    ]
    path.write_text("\n".join(lines + rows) + "\n")
    return path


def casino(path, spins):
    """`spins` is the density, or those of up and down."""
    space = spins[0].space
    name = "DENSITY" if len(spins) == 1 else "SPIN DENSITY"
    lines = ["START HEADER", "END HEADER", "START EXPVAL", "Periodicity", "3"]
    lines += ["Primitive translation vectors (au)", _rows(space.cell.vectors), "START GVECTOR SET 1"]
    lines += ["Number of G-vectors in set", str(len(space.m)), "G-vector components Gx, Gy, Gz (au)"]
    lines += [_rows(space.m @ space.cell.reciprocal), "END GVECTOR SET 1", f"START {name}"]
    lines += [
        "Accumulation carried out using",
        "VMC",
        "Use G-vector set",
        "1",
        "Number of sets",
        str(len(spins)),
    ]
    for number, each in enumerate(spins, 1):
        values = space.cell.volume * each.coefficients.conj()
        lines += [f"START SET {number}", "Complex charge-density coefficients (real part, imaginary part)"]
        lines += [_rows(np.c_[values.real, values.imag]), f"END SET {number}"]
    path.write_text("\n".join([*lines, f"END {name}", "END EXPVAL", ""]))
    return path


def qmcpack(folder, blocks, lattice, atoms=(), name="dmc.s001", tiles=(1, 1, 1)):
    """`blocks` holds densities as (block, spin, n_1, n_2, n_3), and `lattice` is the supercell's."""
    blocks = np.asarray(blocks)
    labels, places = [each for each, _ in atoms], [np.asarray(at) @ lattice for _, at in atoms]
    (folder / "dmc.in.xml").write_text(f"""<?xml version="1.0"?>
<simulation><project id="dmc" series="0"/><qmcsystem>
<simulationcell><parameter name="lattice" units="bohr">{_rows(lattice)}</parameter></simulationcell>
<particleset name="e"><group name="u"/><group name="d"/></particleset>
<particleset name="ion0"><group name="any"/><attrib name="position">{_rows(places)}</attrib>
<attrib name="ionid">{" ".join(labels)}</attrib></particleset>
<sposet_builder tilematrix="{" ".join(map(str, np.diag(tiles).ravel()))}"/>
<hamiltonian><estimator name="SpinDensity" type="spindensity">
<parameter name="grid">{" ".join(map(str, blocks.shape[2:]))}</parameter>
</estimator></hamiltonian></qmcsystem></simulation>""")
    per_bin = blocks.reshape(len(blocks), 2, -1) * abs(np.linalg.det(lattice)) / blocks[0, 0].size
    with h5py.File(folder / f"{name}.stat.h5", "w") as file:
        file["SpinDensity/u/value"], file["SpinDensity/d/value"] = per_bin.swapaxes(0, 1)
    return folder / f"{name}.stat.h5"


def qdens(folder, field, shape):
    cell = field.space.cell
    counts = np.pad(bin_means(field, shape) * cell.volume / np.prod(shape), (0, 1), mode="wrap")
    vectors = _rows(cell.vectors / ANGSTROM)
    lines = ["CRYSTAL", "PRIMVEC", vectors, "BEGIN_BLOCK_DATAGRID_3D", "density", "BEGIN_DATAGRID_3D_density"]
    lines += [
        " ".join(map(str, counts.shape)),
        _rows([0.5 / np.array(shape) @ cell.vectors / ANGSTROM]),
        vectors,
    ]
    lines += [_rows(counts.T.reshape(-1, 1)), "END_DATAGRID_3D_density", "END_BLOCK_DATAGRID_3D", ""]
    (path := folder / "dmc.avg.s001.SpinDensity_u+d.xsf").write_text("\n".join(lines))
    return path


def written(kind, folder, field, shape):
    if kind == "qmcpack":
        return qmcpack(folder, [[bin_means(field, shape) / 2] * 2], field.space.cell.vectors)
    if kind == "castep":
        return castep(folder / "a.den_fmt", [field], shape)
    return casino(folder / "expval.data", [field]) if kind == "casino" else qdens(folder, field, shape)


KINDS = ["castep", "casino", "qmcpack", "qdens"]
