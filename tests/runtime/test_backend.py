"""The CuPy path: on a strict stand-in, against the real CuPy's signatures, and on a GPU if there is one."""

import inspect
import sys
from functools import reduce

import numpy as np
import pytest
from crystals import metal
from support import (
    CASE_NAMES,
    CASES,
    FEATURES,
    ROOT,
    assert_matches,
    chain,
    execute,
    load_standin,
    matrix_free_case,
    sheet,
    slow,
)

import sable_hpc as sb
from sable_hpc.benchmark.measure import example
from sable_hpc.io.case.case import read_case
from sable_hpc.io.case.setup import set_up
from sable_hpc.response.known import KnownResponses
from sable_hpc.runtime.backend import Automatic, CupyBackend
from sable_hpc.runtime.comm import Communicator
from sable_hpc.terms.local_axes import local_axes


def every_solver(backend):
    """Numbers from each path through the solvers."""
    numbers = []
    for make, options in ((chain, {"n_bvk": 9}), (chain, {"n_bvk": 4}), (sheet, {"matrix_free": True})):
        basis = make(backend=backend, **options)
        state = sb.hartree_fock(basis)
        result = sb.invert(basis, state.density, epsilon=1e-5)
        warm = sb.hartree_fock(basis, temperature=0.3)
        numbers += [
            state.energy.total,
            state.gap,
            result.vxc_norm,
            warm.value,
            sb.bands(state, points=1).valence_top,
        ]
    small = chain(g_cut=4, backend=backend)
    density = sb.hartree_fock(small, method="rotation").density
    for options in ({"method": "diis"}, {"method": "diis", "diis_error": "averaged"}, {"method": "rotation"}):
        numbers.append(sb.invert(small, density, epsilon=1.0, **options).distance)
    empty = sb.PlaneWaveBasis(sb.System(lattice=4.0, electrons=4), n_bvk=5, g_cut=30, backend=backend)
    numbers.append(sb.invert(empty, 1 + 0.2 * np.cos(np.arange(8) * np.pi / 4), epsilon=1e-4).distance)
    solid = sb.System(lattice=3 * np.eye(3), electrons=2, potential=sb.Nucleus(center=[0, 0, 0], charge=3))
    basis = sb.PlaneWaveBasis(solid, n_bvk=[3, 1, 1], g_cut=2.5, matrix_free=True, backend=backend)
    return [*numbers, sb.invert(basis, sb.hartree_fock(basis).density, epsilon=1e-2).distance]


def test_the_standin_is_strict(device):
    array = device.asarray(np.ones(3))
    for misuse in (lambda: array + np.ones(3), lambda: np.ones(3) * array, lambda: np.asarray(array)):
        with pytest.raises(TypeError):
            misuse()


def test_the_standin_differs_from_numpy_where_cupy_does(device):
    step = device.asarray(np.array([-0.3 + 1e-30j]))
    assert abs((step**4).get().imag[0] / 1e-30) > 1e9  # NumPy gives the derivative, -0.108
    assert np.isnan(device.linalg.cholesky(device.asarray(-np.eye(2))).get()).all()
    with device.cuda.Device(1), pytest.raises(ValueError, match="device 0"):
        step + 1
    assert not hasattr(device, "vecdot")


@pytest.mark.parametrize("name", ["negative-moment", "exchange", "silicon"])
def test_a_rank_keeps_to_its_own_gpu(name, device, monkeypatch, tmp_path):
    monkeypatch.setenv("STANDIN_GPUS", "2")
    results = sb.run(FEATURES / f"{name}.toml", tmp_path / "out.h5", backend=CupyBackend(1))
    assert results.summary()["converged"]


def test_smearing_stays_on_the_device(device):
    basis, copies = metal(e_cut=4, backend="cupy"), []
    smearing = {"temperature": 0.03, "smearing": "marzari-vanderbilt"}
    sb.kohn_sham(basis, **smearing, callback=lambda step: copies.append(device.transfers["to_host"]))
    assert len(copies) > 3 and len(set(copies)) == 1


@pytest.mark.slow
def test_every_solver_gives_numpys_numbers(device):
    assert every_solver("cupy") == pytest.approx(every_solver("numpy"), abs=1e-8, rel=0)


@pytest.mark.parametrize("name", ["closed-gap", "metal", "negative", *slow("confined", "solid")])
def test_cases_match_on_the_standin(name, device, tmp_path):
    assert_matches(sb.run(CASES / f"{name}.toml", tmp_path / "out.h5", backend="cupy").summary(), name)
    assert device.launches["linalg.eigh"] > 0


@pytest.mark.parametrize("matrix_free", [False, True])
def test_only_scalars_come_back_inside_an_iteration(device, matrix_free):
    basis, copies = chain(n_bvk=9, g_cut=30, backend="cupy", matrix_free=matrix_free), []

    def count(step):
        copies.append(device.transfers["to_host"])

    density = sb.hartree_fock(basis, callback=count).density
    assert len(copies) > 3 and len(set(copies)) == 1
    copies.clear()
    sb.invert(basis, density, epsilon=1e-3, alpha=0, callback=count)
    assert len(copies) > 1 and len(set(copies)) == 1


def test_launches_do_not_grow_with_the_mesh(device):
    def launches(n_bvk):
        device.launches.clear()
        basis = chain(n_bvk=n_bvk, backend="cupy")
        sb.invert(basis, sb.hartree_fock(basis).density, epsilon=1e-4)
        return device.launches.total()

    assert launches(301) < 1.5 * launches(31)


def test_a_wrong_batched_eigensolver_is_caught(device):
    backend, honest = CupyBackend(0), device.linalg.eigh
    matrices = np.array([[[1.0, 2.0], [2.0, -2.0]]] * 3)

    def wrong_from(dimensions):
        return lambda m: (honest(m)[0] + 1e-6 * (m.ndim >= dimensions), honest(m)[1])

    device.linalg.eigh = wrong_from(3)
    assert backend.eigh(backend.to_device(matrices))[0].get() == pytest.approx(
        np.array([[-3, 2]] * 3), abs=1e-14
    )
    device.linalg.eigh = wrong_from(2)
    with pytest.raises(np.linalg.LinAlgError):
        backend.eigh(backend.to_device(matrices))


@pytest.mark.parametrize(("shape", "calls"), [((5, 32), 1), ((5, 33), 5), ((1, 8), 1)])
def test_only_stacks_of_small_matrices_go_to_the_batched_routines(shape, calls, device):
    backend, dimensions = CupyBackend(0), []
    factors = np.random.default_rng(0).standard_normal((*shape, 4 * shape[1])).view(complex)
    matrices = factors @ factors.conj().swapaxes(1, 2)
    device.observers.append(
        lambda name, arrays, _: dimensions.extend(each.ndim for each in arrays if "linalg" in name)
    )
    backend.eigh(backend.to_device(matrices))
    inverse = backend.inverse_cholesky(backend.to_device(matrices)).get()
    assert inverse == pytest.approx(np.linalg.inv(np.linalg.cholesky(matrices)), abs=1e-12)
    assert dimensions == ([3] * 3 if shape == (5, 32) else [2] * 2 * calls)
    assert device.plan_limits == [2**33 // 4]


def test_auto_takes_the_gpu_only_for_a_job_that_is_large_enough(device, tmp_path):
    assert chain(n_bvk=9, backend="auto").backend.name == "numpy" and not device.launches
    assert chain(n_bvk=40_001, g_cut=60, backend="auto").backend.name == "cupy"
    for name, expected in (("dft", "numpy"), ("hartree-fock", "cupy")):
        (path := tmp_path / "case.toml").write_text(
            example("silicon", n_bvk=6, e_cut=10, kind=f'"{name}"').replace("\nfunctional =", "\n#")
        )
        assert (
            set_up(read_case(path), Automatic(Communicator()), Communicator()).basis.backend.name == expected
        )


def test_the_hosts_memory_is_checked_beside_the_gpus(device, monkeypatch):
    basis = chain(n_bvk=101, backend="cupy")
    basis.check_memory()
    monkeypatch.setattr("sable_hpc.runtime.backend.host_bytes", lambda: 10**5)
    with pytest.raises(sb.InputError, match="this machine has"):
        basis.check_memory()


def test_wrong_vectors_reach_neither_the_error_estimates_nor_a_magnets_axis(device):
    basis, honest = chain(backend="cupy"), device.linalg.eigh
    rows = basis.backend.to_device(np.random.default_rng(0).standard_normal((3, len(basis.g_squared))))
    known = KnownResponses(basis, 3, 1e-6)
    for index in range(3):
        known.add(rows[index], basis.g_squared * rows[index])
    device.linalg.eigh = lambda matrices: (honest(matrices)[0], honest(matrices)[1][..., ::-1])
    with pytest.raises(np.linalg.LinAlgError):
        known.improve(lambda right: right, basis.g_squared)
    with pytest.raises(np.linalg.LinAlgError):
        local_axes(basis.backend, rows)


def test_a_missing_gpu_or_cupy_is_refused_with_the_remedy(device, cli, monkeypatch, tmp_path):
    words = "run", CASES / "ring.toml", "-o", tmp_path / "out.h5"
    monkeypatch.setenv("STANDIN_GPUS", "0")
    done = cli(*words, "--backend", "cupy")
    assert done.status == 2 and "nvidia-smi" in done.err
    monkeypatch.setitem(sys.modules, "cupy", None)
    done = cli(*words, "--backend", "cupy")
    assert done.status == 2 and "pip install cupy" in done.err
    assert "backend: numpy" in cli(*words).err


@pytest.mark.slow
def test_every_call_exists_in_the_installed_cupy(monkeypatch, tmp_path):
    real, standin = pytest.importorskip("cupy"), load_standin()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy", standin)
        for name in ("negative-moment", "exchange"):
            sb.run(FEATURES / f"{name}.toml", tmp_path / f"{name}.h5", backend="cupy")
        every_solver("cupy")
        sb.run(matrix_free_case("metal", tmp_path), tmp_path / "out.h5", backend="cupy")
    assert len(standin.calls) > 50
    for name, positional, keywords in standin.calls:
        function = reduce(getattr, name.split("."), real)
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):  # ufuncs and compiled methods state their keywords in their text
            assert all(keyword in function.__doc__ for keyword in keywords), name
            continue
        signature.bind(*range(positional + name.startswith("ndarray.")), **dict.fromkeys(keywords))


@pytest.mark.slow
@pytest.mark.long
def test_the_gpu_check_runs_to_its_end_on_the_standin(tmp_path):
    environment = {"PYTHON": sys.executable, "PYTHONPATH": str(ROOT / "tests" / "standin")}
    words = "--small", "--seconds", 390, "-o", tmp_path / "report"
    done = execute(*words, command=[ROOT / "tools" / "gpu-check"], environment=environment)
    report = (tmp_path / "report" / "report.md").read_text()
    assert done.returncode == 0 and "The end" in report and "not compared" not in report
    assert report.count("agrees to") == 5 + len(list(FEATURES.rglob("*.toml")))


@pytest.mark.gpu
@pytest.mark.parametrize("name", CASE_NAMES)
def test_cases_match_on_a_real_gpu(name, tmp_path):
    try:
        CupyBackend(0)
    except sb.InputError as error:
        pytest.skip(str(error))
    for case in (CASES / f"{name}.toml", matrix_free_case(name, tmp_path)):
        assert_matches(sb.run(case, tmp_path / "out.h5", backend="cupy", force=True).summary(), name)
