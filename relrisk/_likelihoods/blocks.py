"""Work through rows in blocks that stay in cache, on threads where that is allowed."""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_MOST_ROWS = 16_384
_MOST_NUMBERS = 1 << 20


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def each_block(work: Callable[[slice], T], n_rows: int, width: int = 1) -> Iterator[T]:
    """`work` on each block of rows, in order. `width` is how many numbers it makes of a row.

    Blocks do not depend on the number of threads, so neither do results. We take over the
    threads that BLAS may use, which is how users, joblib and threadpoolctl state their limits.
    """
    size = min(_MOST_ROWS, max(64, _MOST_NUMBERS // max(width, 1)))
    blocks = [slice(start, start + size) for start in range(0, max(n_rows, 1), size)]
    if n_rows * width < 50_000 or threading.current_thread() is not threading.main_thread():
        yield from map(work, blocks)
        return
    n_threads = min((library.num_threads for library in _blas().lib_controllers), default=1)
    with _blas().limit(limits=1):
        if n_threads == 1 or len(blocks) < 3:
            yield from map(work, blocks)
            return
        errors = np.geterr()  # each thread has its own

        def guarded(block: slice) -> T:
            with np.errstate(**errors):
                return work(block)

        with ThreadPoolExecutor(min(n_threads, len(blocks))) as pool:
            yield from pool.map(guarded, blocks)


def add_up(parts: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    """The sum of tuples, item by item."""
    return functools.reduce(lambda a, b: tuple(x + y for x, y in zip(a, b, strict=True)), parts)
