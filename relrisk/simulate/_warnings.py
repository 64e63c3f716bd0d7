"""Recording the warnings of a run, while other runs go on in other threads."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any


class _Recorder:
    """Python has one set of filters for all threads, so they share one `catch_warnings`.

    The first to start opens it and the last to finish closes it. If each had its own, they would
    restore each other's filters, and count each other's warnings.
    """

    def __init__(self) -> None:
        self._lock, self._catching = threading.Lock(), contextlib.ExitStack()
        self._lists: dict[int, list[list[Warning]]] = {}  # by thread, the innermost last

    @contextlib.contextmanager
    def __call__(self) -> Iterator[list[Warning]]:
        thread = threading.get_ident()
        caught: list[Warning] = []
        with self._lock:
            if not self._lists:
                self._open()
            self._lists.setdefault(thread, []).append(caught)
        try:
            yield caught
        finally:
            with self._lock:
                self._lists[thread].pop()
                if not self._lists[thread]:
                    del self._lists[thread]
                if not self._lists:
                    self._catching.close()

    def _open(self) -> None:
        show = warnings.showwarning

        def record(message: Any, *details: Any, **more: Any) -> None:
            if lists := self._lists.get(threading.get_ident()):
                lists[-1].append(message)
            else:
                show(message, *details, **more)

        self._catching.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always")
        warnings.showwarning = record


recorded_warnings = _Recorder()
