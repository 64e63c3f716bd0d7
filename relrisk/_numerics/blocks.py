"""Work through rows in blocks that stay in cache, on threads where that is allowed."""

import functools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from relrisk._typing import Array, Totals

T = TypeVar("T")

# Smaller blocks suit the cache no better, and their threads wait on each other for Python's lock.
_MOST_ROWS = 32_768
_MOST_NUMBERS = 1 << 21
_FEWEST_SHARED = 6  # fewer blocks are done before threads have repaid their start


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """threadpoolctl's own `limit` takes longer than a small matrix's `eigh`."""
    others = [(each, n) for each in _blas().lib_controllers if (n := each.get_num_threads()) != 1]
    try:
        for each, _ in others:
            each.set_num_threads(1)
        yield
    finally:
        for each, n in others:
            each.set_num_threads(n)


def block_size(width: int) -> int:
    """The most rows in a block, for work that makes so many numbers of a row."""
    return min(_MOST_ROWS, max(256, _MOST_NUMBERS // max(width, 1)))


def each_block(work: Callable[[slice], T], n_rows: int, width: int = 1) -> Iterator[T]:
    """`work` on each block of rows, in order. `width` is how many numbers it makes of a row.

    Blocks do not depend on the number of threads, so neither do results. We take over the
    threads that BLAS may use, which is how users, joblib and threadpoolctl state their limits.
    """
    size = block_size(width)
    if n_rows > size:  # an even number of equal blocks leaves neither of two threads idle
        size = math.ceil(n_rows / (2 * math.ceil(n_rows / (2 * size))))
    blocks = [slice(start, start + size) for start in range(0, max(n_rows, 1), size)]
    if (
        len(blocks) == 1
        and n_rows * width < 200_000
        or threading.current_thread() is not threading.main_thread()
    ):
        yield from map(work, blocks)
        return
    # Once glibc has freed something this large it keeps what blocks free, in place of returning it
    # to the system and faulting it back in for the next block. The array is never touched.
    np.empty(30 << 20, np.uint8)
    n_threads = min((library.num_threads for library in _blas().lib_controllers), default=1)
    with _one_blas_thread():
        if n_threads == 1 or len(blocks) < _FEWEST_SHARED:
            yield from map(work, blocks)
            return
        errors = np.geterr()  # each thread has its own

        def guarded(block: slice) -> T:
            with np.errstate(**errors):
                return work(block)

        with ThreadPoolExecutor(min(n_threads, len(blocks))) as pool:
            yield from pool.map(guarded, blocks)


def eigen(matrix: Array) -> tuple[Array, Array]:
    """`eigh` on one thread. OpenBLAS 0.3.21 shares out even a tiny one, which moves its digits."""
    if threading.current_thread() is not threading.main_thread():
        return np.linalg.eigh(matrix)  # the limit is the whole process's, and not ours to set
    with _one_blas_thread():
        return np.linalg.eigh(matrix)


def product(left: Array, right: Array, out: Array | None = None) -> Array:
    """left @ right. matmul is slow for an inner length of 1, and dot copies a block of rows."""
    return np.multiply(left, right, out=out) if len(right) == 1 else np.matmul(left, right, out=out)


def inner(left: Array, right: Array) -> Array:
    """left @ right.T, for a few lines of many rows.

    matmul holds Python's lock, and so stops the other threads, unless its result has over 500
    entries. It has that many when the rows are cut into runs, and their products are added after.
    """
    size, n_rows = len(left) * len(right), left.shape[1]
    if n_rows < 4096 or not 0 < size <= 500:
        return left @ right.T
    n_runs = 500 // size + 1
    stop = n_rows - n_rows % n_runs
    a, b = (x[:, :stop].reshape(len(x), n_runs, -1).swapaxes(0, 1) for x in (left, right))
    # For the fewest lines, BLAS is quicker when it takes one of them at a time.
    runs = (b[:, None] @ a[..., None])[..., 0] if size <= 40 else a @ b.swapaxes(1, 2)
    return runs.sum(axis=0) + left[:, stop:] @ right[:, stop:].T


def add_up(parts: Iterable[Totals]) -> Totals:
    """The sum of tuples, item by item."""
    return functools.reduce(lambda a, b: tuple(x + y for x, y in zip(a, b, strict=True)), parts)
