"""One interface to NumPy and CuPy. A backend rides on a basis; there is no global switch."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, reduce
from importlib import import_module
from operator import add
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from sable_hpc.errors import InputError, choice
from sable_hpc.runtime.comm import Communicator
from sable_hpc.runtime.fusion import fused, magnitude
from sable_hpc.runtime.memory import host_bytes, process_bytes

# An array of the backend. CuPy's has NumPy's interface, so it is checked as one. In signatures, np.ndarray
# always means the host.
Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Item = TypeVar("Item")
Out = TypeVar("Out")

BACKENDS = ("auto", "numpy", "cupy")
_THREADS = "sable_hpc"
_TALLY_LOCK = threading.Lock()
_SHARED_PRODUCT = 2**23  # multiplications; handing a share to a thread costs about a tenth of that
# These two are guesses from others' reports and from counts of kernels. tools/gpu-check measures them.
BATCHED_ORDER = 32  # past this, a GPU factorises matrices one by one
GPU_WORK = 3e5  # coefficients of the occupied orbitals, from which a GPU beats one core


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, as a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix=_THREADS)


def dagger(matrices: Array) -> Array:
    return (matrices.conj() if matrices.dtype.kind == "c" else matrices).swapaxes(-1, -2)


@fused
def _squared_sizes(real: Array, imaginary: Array) -> Array:
    return real * real + imaginary * imaginary


def squares(array: Array) -> Array:
    return _squared_sizes(array.real, array.imag)


def in_single(array: Array) -> Array:
    kind = np.complex64 if array.dtype.kind == "c" else np.float32
    return array if array.dtype == kind else array.astype(kind)


def complex_type(single: bool) -> str:
    return "complex64" if single else "complex128"


def in_double(array: Array) -> Array:
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def largest(array: Array) -> float:
    """The greatest element, or 0 on a rank that holds no k-points."""
    return float(array.max()) if array.size else 0.0


@fused
def _summed_products(left: Array, right: Array, *, xp: Any, axis: int, kind: str) -> Array:
    products = xp.real(xp.conj(left) * right) if left.dtype.kind == "c" else xp.real(left * right)
    return xp.sum(products.astype(kind), axis=axis)


@fused
def _worst_residual(images: Array, vectors: Array, values: Array | float, *, xp: Any) -> Array:
    return xp.amax(xp.abs(images - vectors * values))


class Tally:
    """A count that the threads may add to."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, amount: int) -> None:
        with _TALLY_LOCK:
            self.count += amount


class Backend:
    """NumPy on the host. Blocks of work are sized for the cache and shared among threads."""

    name = "numpy"
    longest_matrix_transform = 84  # the axis length up to which a product with the DFT matrix beats the FFT
    is_bound_by_launches = False

    def __init__(self, cores: int = 1, reason: str = "") -> None:
        self.xp: Any = np
        # BLAS has already read OMP_NUM_THREADS and its kin, so its count is the user's wish.
        allowed = min((library["num_threads"] for library in _blas().info()), default=cores)
        self.threads = max(1, min(cores, allowed))
        self.block_bytes = 2**20
        self.description = f"numpy, {self.threads} thread{'s' * (self.threads > 1)}{reason}"

    def suited(self, coefficients: float, pairs: float = 1.0) -> "Backend":
        """For a job with so many coefficients of orbitals, which in exchange each have so many `pairs`."""
        return self

    def to_device(self, array: np.ndarray) -> Array:
        return self.xp.asarray(array)

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def numbers(self, few: Array) -> list[float]:
        """A few scalars, for the price of one read from the device."""
        return few.tolist()

    def all_to_host(self, *arrays: Array) -> list[np.ndarray]:
        """Arrays of float or complex, in one transfer."""
        return [np.asarray(array) for array in arrays]

    def summed_over(self, ranks: Communicator, partial: Array) -> Array:
        """It goes through the host, so that MPI need not know the GPU."""
        return partial if ranks.size == 1 else self.to_device(ranks.sum(self.to_host(partial)))

    def joined_over(self, ranks: Communicator, own: Array) -> Array:
        """Every rank's share of the last axis, in order."""
        if ranks.size == 1:
            return own
        return self.to_device(np.ascontiguousarray(ranks.concatenate(self.to_host(own).T).T))

    def blocks(self, count: int, item_bytes: int, shared: bool = True) -> list[slice]:
        """Split `count` items into near-equal slices that fit the budget; one empty slice if none.

        If they are to be `shared` among the threads, each thread gets as many.
        """
        parts = -(-count // max(1, self.block_bytes // max(1, item_bytes)))
        if shared and count * item_bytes > self.block_bytes // 4:
            parts = -(-parts // self.threads) * self.threads
        parts = max(1, min(parts, count))
        return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]

    def map(self, work: Callable[[Item], Out], items: Sequence[Item]) -> list[Out]:
        """Run `work` on each item. It must not communicate. Within a thread's work, this is a plain loop."""
        if self.threads == 1 or len(items) == 1 or threading.current_thread().name.startswith(_THREADS):
            return [work(item) for item in items]
        return list(_pool(self.threads, os.getpid()).map(work, items))

    def total(self, work: Callable[[Item], Array], items: Sequence[Item]) -> Array:
        """The sum of `work` over the items, holding one partial sum per thread."""
        shares = [items[i :: self.threads] for i in range(min(self.threads, len(items)))]
        return reduce(add, self.map(lambda share: reduce(add, map(work, share)), shares))

    def join(self, work: Callable[[Item], Array], items: Sequence[Item]) -> Array:
        """The results of `work`, concatenated along their first axis."""
        parts = self.map(work, items)
        return parts[0] if len(parts) == 1 else self.xp.concatenate(parts)

    def product(self, left: Array, right: Array) -> Array:
        """left @ right. The threads divide a large one by its rows."""
        left = np.ascontiguousarray(left) if left.size < right.size else left  # or NumPy may shun BLAS
        rows = left.shape[-2]
        if self.threads == 1 or left.size * right.shape[-1] < _SHARED_PRODUCT or rows < 8 * self.threads:
            return left @ right
        result = np.empty((*left.shape[:-1], right.shape[-1]), np.result_type(left, right))
        shares = [
            slice(rows * i // self.threads, rows * (i + 1) // self.threads) for i in range(self.threads)
        ]
        self.map(lambda some: np.matmul(left[..., some, :], right, out=result[..., some, :]), shares)
        return result

    def dots(self, left: Array, right: Array) -> Array:
        """Re ⟨left|right⟩ along the last axis, in double precision."""
        return np.vecdot(left, right).real.astype(float)

    def summed_products(self, left: Array, right: Array) -> Array:
        """Σ Re left* right over the rows of two complex matrices."""
        parts = np.einsum("bx,bx->x", left.view(left.real.dtype), right.view(right.real.dtype))
        return parts[::2] + parts[1::2]

    @contextmanager
    def working(self) -> Iterator[None]:
        """BLAS keeps to one thread. Its threads wait by spinning, which on a busy machine is slow."""
        with _blas().limit(limits=1):
            yield

    def fft(self, scratch: Array, axis: int) -> Array:
        """Σ_x f(x) exp(-iGx) along one axis, unscaled. May overwrite its complex input."""
        return np.fft.fft(scratch, axis=axis, out=scratch)

    def ifft(self, scratch: Array, axis: int) -> Array:
        """Σ_G f(G) exp(iGx) along one axis, unscaled. May overwrite its complex input."""
        return np.fft.ifft(scratch, axis=axis, norm="forward", out=scratch)

    def fftn(self, scratch: Array, axes: tuple[int, ...], inverse: bool = False) -> Array:
        """`fft` or `ifft` along several axes. SciPy's takes several lines at once, and is twice as fast."""
        from scipy import fft

        if inverse:
            return fft.ifftn(scratch, axes=axes, norm="forward", overwrite_x=True)
        return fft.fftn(scratch, axes=axes, overwrite_x=True)

    def checked_once(self, work: Callable[[], Out], is_right: Callable[[Out], bool]) -> Out:
        """For `work` that factorises many small matrices, and whose result shows whether any went wrong."""
        return work()

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        """Ascending eigenvalues (batch, n) and eigenvectors as columns (batch, n, n)."""
        return np.linalg.eigh(matrices)

    def inverse_cholesky(self, matrices: Array) -> Array:
        """L⁻¹ of positive definite matrices L L†."""
        return np.linalg.inv(np.linalg.cholesky(matrices))

    def memory(self, comm: Communicator) -> tuple[float, str]:
        """The bytes that one rank's arrays may take, and what sets that."""
        return min(
            (host_bytes() / comm.node_size, "this machine"), (process_bytes(), "the limit of ulimit -v")
        )


def _is_for_batches(matrices: Array) -> bool:
    """CuPy sends every stack to its batched routines, which are far slower for one matrix, or large ones."""
    return len(matrices) > 1 and matrices.shape[-1] <= BATCHED_ORDER


class CupyBackend(Backend):
    """CuPy on one GPU. Blocks of work are sized for its memory."""

    name = "cupy"
    longest_matrix_transform = 0
    is_bound_by_launches = True  # in a small cell: the number of kernels sets the time, and not their size

    def __init__(self, node_rank: int, reason: str = "", sharers: int = 1) -> None:
        """`sharers` is the number of the node's ranks that take this GPU."""
        try:
            import cupy

            devices = cupy.cuda.runtime.getDeviceCount()
        except ImportError:
            raise InputError(
                "backend cupy: CuPy is not installed. Install the 'gpu' extra (pip install cupy-cuda12x, "
                "or cupy-cuda13x for CUDA 13), or use --backend numpy"
            ) from None
        except RuntimeError as error:
            devices, reason = 0, f" ({error})"
        if devices == 0:
            raise InputError(
                f"backend cupy: CuPy finds no GPU{reason}. Check nvidia-smi and CUDA_VISIBLE_DEVICES, "
                "ask the scheduler for a GPU, or use --backend numpy"
            )
        super().__init__()
        self.xp, self._checking = cupy, True
        self._device = node_rank % devices
        with cupy.cuda.Device(self._device):
            self._free = int(cupy.cuda.runtime.memGetInfo()[0]) // sharers
        self._try_out()
        # A block has about a dozen temporaries of its own size.
        self.block_bytes = self._free // 32
        self.description = f"cupy, GPU {self._device} of {devices}{reason}"

    def to_device(self, array: np.ndarray) -> Array:
        with self.xp.cuda.Device(self._device):
            return self.xp.asarray(array)

    def to_host(self, array: Array) -> np.ndarray:
        return cast(Any, array).get()

    def all_to_host(self, *arrays: Array) -> list[np.ndarray]:
        flat = [self.xp.ascontiguousarray(array).ravel().view(float) for array in arrays]
        parts = np.split(
            self.to_host(self.xp.concatenate(flat)), np.cumsum([len(each) for each in flat])[:-1]
        )
        return [
            part.view(array.dtype).reshape(array.shape) for part, array in zip(parts, arrays, strict=True)
        ]

    def product(self, left: Array, right: Array) -> Array:
        return left @ right

    def dots(self, left: Array, right: Array) -> Array:
        return _summed_products(left, right, xp=self.xp, axis=-1, kind="float64")

    def summed_products(self, left: Array, right: Array) -> Array:
        return _summed_products(left, right, xp=self.xp, axis=0, kind=left.real.dtype.name)

    @contextmanager
    def working(self) -> Iterator[None]:
        with self.xp.cuda.Device(self._device), super().working():
            yield

    def fft(self, scratch: Array, axis: int) -> Array:
        return self.xp.fft.fft(scratch, axis=axis) if scratch.size else scratch

    def ifft(self, scratch: Array, axis: int) -> Array:
        return self.xp.fft.ifft(scratch, axis=axis, norm="forward") if scratch.size else scratch

    def fftn(self, scratch: Array, axes: tuple[int, ...], inverse: bool = False) -> Array:
        if not scratch.size:
            return scratch
        return (
            self.xp.fft.ifftn(scratch, axes=axes, norm="forward")
            if inverse
            else self.xp.fft.fftn(scratch, axes=axes)
        )

    def checked_once(self, work: Callable[[], Out], is_right: Callable[[Out], bool]) -> Out:
        self._checking = False
        try:
            result = work()
        finally:
            self._checking = True
        return result if is_right(result) else work()

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        """CuPy ignores solver failures, and its batched routine has been wrong in silence: so check."""
        xp = self.xp
        if matrices.size == 0:
            return xp.linalg.eigh(matrices)
        if _is_for_batches(matrices):
            values, vectors = xp.linalg.eigh(matrices)
            if not self._checking or self._solves(matrices, values, vectors):
                return values, vectors
        pairs = [xp.linalg.eigh(matrices[i]) for i in range(matrices.shape[0])]
        values, vectors = (xp.stack(part) for part in zip(*pairs, strict=True))
        if not self._solves(matrices, values, vectors):
            raise np.linalg.LinAlgError("the GPU's eigensolver returned wrong results; use --backend numpy")
        return values, vectors

    def _solves(self, matrices: Array, values: Array, vectors: Array) -> bool:
        xp = self.xp
        residual = _worst_residual(matrices @ vectors, vectors, values[:, None, :], xp=xp)
        skew = _worst_residual(dagger(vectors) @ vectors, xp.eye(values.shape[1]), 1.0, xp=xp)
        errors = self.numbers(xp.stack([residual / magnitude(values, xp=xp), skew]))
        return all(each <= 1e-11 for each in errors)

    def inverse_cholesky(self, matrices: Array) -> Array:
        """CuPy's `cholesky` fails in silence: so check."""
        xp = self.xp
        if _is_for_batches(matrices) or not matrices.size:
            inverse = xp.linalg.inv(xp.linalg.cholesky(matrices))
        else:
            solve = import_module("cupyx.scipy.linalg").solve_triangular
            identity = xp.eye(matrices.shape[-1], dtype=matrices.dtype)
            factors = (xp.linalg.cholesky(matrices[i]) for i in range(len(matrices)))
            inverse = xp.stack([solve(each, identity, lower=True) for each in factors])
        if (
            self._checking
            and not largest(xp.abs(inverse @ matrices @ dagger(inverse) - xp.eye(matrices.shape[-1]))) < 1e-2
        ):
            raise np.linalg.LinAlgError("the GPU's Cholesky factorisation failed; use --backend numpy")
        return inverse

    def memory(self, comm: Communicator) -> tuple[float, str]:
        return self._free, "the GPU"

    def _try_out(self) -> None:
        """CuPy's wheels import, and count devices, without the CUDA libraries that do the work."""
        try:
            with self.xp.cuda.Device(self._device):
                small = self.fft(self.to_device(np.eye(4, dtype=complex)), 1)
                self.eigh((small @ dagger(small))[None])
                self.inverse_cholesky((small @ dagger(small))[None])
                # By default the work areas of FFT plans are kept without a limit.
                self.xp.fft.config.get_plan_cache().set_memsize(self._free // 4)
        except Exception as error:  # each missing library fails in its own way
            raise InputError(
                f"backend cupy: a trial on the GPU failed ({type(error).__name__}: {error}). CuPy needs the "
                "CUDA libraries: load them, or pip install 'cupy-cuda12x[ctk]'; or use --backend numpy"
            ) from None


class Automatic(Backend):
    """NumPy, until a job is known to be large enough for a GPU to gain. The description says why."""

    def __init__(self, comm: Communicator, has_exchange: bool = False) -> None:
        super().__init__(comm.cores, " (auto)")
        self._comm, self._has_exchange = comm, has_exchange

    def with_exchange(self) -> "Automatic":
        return Automatic(self._comm, has_exchange=True)

    def suited(self, coefficients: float, pairs: float = 1.0) -> Backend:
        comm = self._comm
        # An iteration applies H about ten times, and builds exchange once.
        if coefficients * (1 + self._has_exchange * pairs / 10) < GPU_WORK * self.threads**0.5:
            return Backend(comm.cores, " (auto: the job is too small for a GPU to gain)")
        try:
            return CupyBackend(comm.node_rank, " (auto)", comm.gpu_sharers)
        except InputError as error:
            cause = str(error).partition(": ")[2].partition(". ")[0]
            return Backend(comm.cores, f" (auto: {cause})")


def select_backend(name: str | Backend, comm: Communicator) -> Backend:
    if isinstance(name, Backend):
        return name
    if choice("backend", name, BACKENDS) == "cupy":
        return CupyBackend(comm.node_rank, "", comm.gpu_sharers)
    return Backend(comm.cores) if name == "numpy" else Automatic(comm)
