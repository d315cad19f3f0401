"""Fused kernels: on the stand-in, and traced and compiled by the real CuPy without a device."""

import sys
from pathlib import Path

import numpy as np
import pytest
from support import FEATURES, load_standin

import sable_hpc as sb
from sable_hpc.runtime import fusion

HEADER = '#include "cupy/complex.cuh"\n#include "cupy/carray.cuh"\ntypedef int IndexT;\n'


def test_a_fused_function_is_one_launch_and_runs_in_steps_if_it_cannot_be_compiled(device):
    first, second = device.asarray(np.arange(3.0)), device.asarray(np.ones(3))
    device.launches.clear()
    assert fusion.scaled_sum(first, 2.0, second).get() == pytest.approx([2, 3, 4])
    assert device.launches.total() == 1

    def failing(*_):
        raise RuntimeError("no compiler")

    device.fuse = lambda kernel_name: lambda function: failing
    for expected in ([-2, -1, 0], [-4, -3, -2]):
        fusion.subtract_scaled(first, 2.0, second)
        assert first.get() == pytest.approx(expected)


def used_kernels(monkeypatch, folder):
    """The types of the results, by each function, its constants and its operands' types."""
    standin, found, made = load_standin(), {}, fusion._kernel

    def recording(library, function, *constants):
        def call(*operands):
            result = made(library, function, *constants)(*operands)
            kinds = tuple((each.dtype, each.ndim) if hasattr(each, "get") else 1.0 for each in operands)
            results = () if result is None else result if isinstance(result, tuple) else [result]
            found[function, constants, kinds] = [each.dtype for each in results]
            return result

        return call

    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy", standin)
        patch.setattr(fusion, "_kernel", recording)
        for name in ("silicon", "large-cell", "negative-moment"):
            sb.run(FEATURES / f"{name}.toml", folder / f"{name}.h5", backend="cupy")
    return found


def traced(cupy, monkeypatch, function, constants, kinds):
    nowhere = cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(0, 0, None, 0), 0)
    operands = [each if each == 1.0 else cupy.ndarray((0,) * each[1], each[0], nowhere) for each in kinds]
    constants = {name: cupy if name == "xp" else value for name, value in constants}
    history, state = cupy._core.fusion._FusionHistory(), cupy._core.fusion._thread_local
    with monkeypatch.context() as patch:
        patch.setattr(state, "history", history, raising=False)
        patch.setattr(state, "is_old_fusing", True, raising=False)
        return history.get_fusion(lambda *each: function(*each, **constants), tuple(operands), "kernel")[0]


def source(kernel, number):
    """What it does to one element."""
    operands = kernel.in_params + kernel.out_params
    parameters = ", ".join(f"{each.ctype} &{each.name}" for each in operands)
    body = getattr(kernel, "operation", None) or f"auto a = {kernel.map_expr}; {kernel.post_map_expr};"
    return f"namespace n{number} {{ {kernel.preamble} __global__ void element({parameters}) {{ {body} }} }}"


@pytest.mark.slow
def test_cupy_traces_every_fused_function_to_numpys_types_and_compiles_it(monkeypatch, tmp_path):
    cupy, headers = pytest.importorskip("cupy"), pytest.importorskip("nvidia.cuda_runtime")
    pytest.importorskip("nvidia.cuda_nvrtc")
    used, sources = used_kernels(monkeypatch, tmp_path), []
    package = Path(sb.__file__).parent
    written = sum(path.read_text().count("\n@fused\n") for path in package.rglob("*.py"))
    assert len({function for function, _, _ in used}) == written
    for number, (key, results) in enumerate(used.items()):
        kernel = traced(cupy, monkeypatch, *key)
        assert [each.dtype for each in kernel.out_params] == results, key
        sources.append(source(kernel, number))
    own = Path(cupy.__file__).parent / "_core" / "include"
    folders = own, *(own / "cupy" / "_cccl").iterdir(), Path(headers.__path__[0]) / "include"
    options = (
        "--std=c++17",
        "-arch=compute_80",
        "--device-as-default-execution-space",
        *(f"-I{each}" for each in folders),
    )
    assembly = cupy.cuda.compiler._NVRTCProgram(HEADER + "\n".join(sources)).compile(options)[0]
    assert assembly.count(b".entry") == len(sources)
