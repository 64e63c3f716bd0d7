"""A line on standard error for work that has passed a few seconds, erased when it ends.

A thread draws it, so that it moves during one long factorization too, and quick work pays nothing
for it. Work within other work shares the line.
"""

import multiprocessing
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

_PATIENCE, _INTERVAL = 3.0, 1.0  # seconds before the line is first drawn, and between drawings


@dataclass(eq=False)
class Stage:
    """Work that knows its `total` steps adds to `done` as it goes."""

    label: str
    total: int | None
    done: int = 0
    began: float = field(default_factory=time.monotonic)


_stages: list[Stage] = []  # of the main thread, the outermost first


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Stage]:
    """Show that this block, or the function that this decorates, is still at work."""
    stage = Stage(label, total)
    # A worker's task is a step of work that is shown where it was started.
    if (
        threading.current_thread() is not threading.main_thread()
        or multiprocessing.current_process().name != "MainProcess"
    ):
        yield stage
        return
    ended = threading.Event()
    drawer = None if _stages else threading.Thread(target=_draw, args=(ended,), daemon=True)
    _stages.append(stage)
    try:
        if drawer is not None:
            drawer.start()
        yield stage
    finally:
        _stages.remove(stage)
        ended.set()
        if drawer is not None and drawer.is_alive():
            drawer.join()


def _draw(ended: threading.Event) -> None:
    if ended.wait(_PATIENCE):
        return
    from tqdm import tqdm

    with tqdm(bar_format="{desc}", leave=False) as line:
        while stages := list(_stages):
            stage = next((each for each in stages if each.total), stages[0])
            form = "{l_bar}{bar}| {n}/{total} [{elapsed}, {remaining} left]"
            line.set_description_str(
                tqdm.format_meter(
                    stage.done,
                    stage.total,
                    time.monotonic() - stage.began,
                    prefix=stage.label,
                    ascii=True,
                    bar_format=form if stage.total else "{desc}: {elapsed} so far",
                )
            )
            if ended.wait(_INTERVAL):
                return
