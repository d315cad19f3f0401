"""Pseudopotentials: their files, and their matrix elements against direct integrals."""

import gzip

import numpy as np
import pytest
from crystals import COUPLING, LOCAL, LOPSIDED, PROJECTORS, R, psp8, upf_1, upf_2
from scipy.special import eval_legendre, spherical_jn

import sable_hpc as sb
from sable_hpc.io.codes.pseudopotentials import read_pseudopotential
from sable_hpc.terms.projectors import NonLocal

POSITION = np.array([0.13, 0.41, 0.77])
COUPLED = COUPLING + 0.7 * np.array([[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]])


def aluminium(path):
    return sb.System(lattice=0.7 * LOPSIDED, atoms=[("Al", POSITION)], pseudopotentials={"Al": path})


def saved(folder, name, text, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize(
    ("name", "text", "coupling"),
    [("Al.upf", upf_2(COUPLED), COUPLED), ("Al.UPF", upf_1(COUPLED), COUPLED), ("Al.psp8", psp8(), COUPLING)],
    ids=["upf 2", "upf 1", "psp8"],
)
def test_projectors_equal_the_sum_over_legendre_polynomials(name, text, coupling, tmp_path):
    k = np.array([[0.11, -0.23, 0.31]])
    basis = sb.PlaneWaveBasis(aluminium(saved(tmp_path, name, text)), e_cut=3, backend="numpy").at(k)
    cell, inside = basis.system.cell, np.flatnonzero(basis.mask[0])
    q = (k + basis.m[inside]) @ cell.reciprocal
    lengths = np.linalg.norm(q, axis=1)
    radial = [spherical_jn(degree, np.outer(lengths, R)) @ (0.01 * R * beta) for degree, beta in PROJECTORS]
    expected = 0
    for i, j in np.argwhere(coupling):
        degree = PROJECTORS[i][0]
        angular = (2 * degree + 1) * eval_legendre(degree, q @ q.T / np.outer(lengths, lengths))
        expected += 4 * np.pi / cell.volume * coupling[i, j] * angular * np.outer(radial[i], radial[j])
    phases = np.exp(-1j * q @ (POSITION @ cell.vectors))
    found = NonLocal(basis).operator.matrices(inside, slice(None))[0]
    assert np.abs(found - expected * np.outer(phases, phases.conj())).max() < 1e-10

    own, wave = basis.system.pseudopotentials["Al"], 1.7
    # The Coulomb tail is transformed by hand.
    short = 4 * np.pi * np.trapezoid((R * LOCAL + 3) * np.sin(wave * R), R) / wave
    assert own.local_transform(np.array([wave]))[0] == pytest.approx(short - 12 * np.pi / wave**2, abs=5e-4)
    assert own.core_transform(np.array([wave]))[0] == pytest.approx(
        0.2 * (np.pi / 2) ** 1.5 * np.exp(-(wave**2) / 8)
    )


def test_the_gth_local_part_has_its_closed_form():
    system = sb.System(lattice=LOPSIDED, atoms=[("Si", POSITION)], pseudopotentials="gth-lda")
    q, radius = np.linspace(0.2, 15, 40), 0.44
    exact = (-16 * np.pi / q**2 - 7.33610297 * (2 * np.pi) ** 1.5 * radius**3) * np.exp(
        -((q * radius) ** 2) / 2
    )
    assert system.pseudopotentials["Si"].local_transform(q) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("text", [upf_2(), upf_1(), psp8()], ids=["upf 2", "upf 1", "psp8"])
def test_files_are_read_as_people_save_them(text, tmp_path):
    clean = read_pseudopotential(saved(tmp_path, "clean", text))
    (tmp_path / "packed.gz").write_bytes(gzip.compress(text.encode()))
    windows = saved(tmp_path, "windows", text.replace("\n", "\r\n"), "utf-8-sig")
    for path in (windows, saved(tmp_path, "wide", text, "utf-16"), tmp_path / "packed.gz"):
        assert np.array_equal(read_pseudopotential(path).projectors, clean.projectors)
    for share in np.linspace(0.02, 0.97, 12):
        with pytest.raises(sb.InputError, match=r"cut off|damaged"):
            read_pseudopotential(saved(tmp_path, "short", text[: int(share * len(text))]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (upf_2().replace('is_ultrasoft="F"', 'is_ultrasoft=".true."'), "no PP_AUGMENTATION"),
        (upf_1().replace("NC Norm", "PAW"), "PAW data set in version 1"),
        (upf_2().replace('"NC"', '"1/r"'), "bare Coulomb"),
        (upf_2().replace('has_so="F"', 'has_so="T"'), "PP_SPIN_ORB"),
        (psp8().replace("8 11 3", "6 11 3"), "an fhi file"),
        (upf_2().replace('momentum="3"', 'momentum="4"'), "l = 4"),
        (upf_2().replace('"Al"', '"Si"'), "of Si, not of Al"),
    ],
    ids=range(7),
)
def test_what_cannot_be_used_is_named(text, cause, tmp_path):
    with pytest.raises(sb.InputError, match=cause):
        aluminium(saved(tmp_path, "Al.pp", text))


def test_a_folder_must_hold_one_file_for_the_element(tmp_path):
    saved(tmp_path, "Am.upf", "")
    with pytest.raises(sb.InputError, match="no pseudopotential of Al"):
        aluminium(tmp_path)
    saved(tmp_path, "al_pbe.upf", upf_2())
    assert aluminium(tmp_path).electrons == 3
    saved(tmp_path, "Al.lda.upf", upf_2())
    with pytest.raises(sb.InputError, match="several"):
        aluminium(tmp_path)


def test_published_files_are_read_and_the_two_formats_agree(solids):
    scalar = (path for path in solids.glob("**/*.upf") if path.parent.name != "relativistic")
    found = {path: read_pseudopotential(path) for path in scalar}
    assert len(found) > 20 and all(
        each.element.lower() == path.name[:2].strip(".").lower() for path, each in found.items()
    )
    upf, abinit = (read_pseudopotential(solids / "pseudos" / "pbe" / name) for name in ("C.upf", "C.psp8"))
    q = np.linspace(0.5, 10, 20)
    assert upf.local_transform(q) == pytest.approx(abinit.local_transform(q), abs=1e-3)
    assert sorted(upf.coupling.diagonal()) == pytest.approx(sorted(abinit.coupling.diagonal()), rel=1e-5)


def test_two_j_of_opposite_sign_are_not_averaged(solids):
    assert read_pseudopotential(solids / "pseudos" / "relativistic" / "Ga.upf").valence == 13
    with pytest.raises(sb.InputError, match="two j cannot be averaged"):
        sb.System(
            lattice=LOPSIDED, atoms=[("Au", [0, 0, 0])], pseudopotentials=solids / "pseudos" / "relativistic"
        )
