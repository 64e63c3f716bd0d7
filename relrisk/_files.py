"""Writing a file so that a failure leaves the earlier one as it was."""

import contextlib
import os
import shutil
import signal
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import IO, cast

from relrisk._typing import File

_ENDINGS = [each for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP")]


def write_whole(path: File, write: Callable[[IO[bytes]], object]) -> None:
    """Have `write` fill a draft, which takes the place of `path` only once it is complete."""
    if hasattr(path, "write"):
        write(cast(IO[bytes], path))
        return
    target = os.path.realpath(os.path.expanduser(os.fsdecode(path)))
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot save to {target!r}: its folder does not exist.")
    if os.path.isdir(target):
        raise IsADirectoryError(f"Cannot save to {target!r}, which is a folder. Name a file in it.")
    if os.path.exists(target) and not (os.path.isfile(target) and os.access(target, os.W_OK)):
        with open(target, "wb") as file:  # a pipe takes it, and a read-only file refuses
            write(file)
        return
    draft = os.path.join(folder, f".relrisk-{uuid.uuid4().hex}")
    with _removed_afterwards(draft):
        nameless = _nameless_file(folder)
        with nameless or open(draft, "xb") as file:
            if os.path.exists(target):  # the contents are as private as they were
                os.chmod(file.fileno() if nameless else draft, os.stat(target).st_mode)
            write(file)
            file.flush()
            os.fsync(file.fileno())
            if nameless:
                _name(nameless, draft)
        os.replace(draft, target)


def _nameless_file(folder: str) -> IO[bytes] | None:
    """On Linux, a file that vanishes however the process ends, unless it has been given a name."""
    if sys.platform != "linux":
        return None
    try:
        return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "r+b")
    except OSError:  # not every file system has them
        return None


def _name(file: IO[bytes], path: str) -> None:
    try:
        # Any descriptor will do: with one, Python calls linkat, which follows the link in /proc.
        os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno())
    except OSError:
        with open(path, "xb") as copy:
            os.chmod(path, os.fstat(file.fileno()).st_mode)
            file.seek(0)
            shutil.copyfileobj(file, copy)
            copy.flush()
            os.fsync(copy.fileno())


@contextlib.contextmanager
def _removed_afterwards(path: str) -> Iterator[None]:
    """Also if a signal ends the process, which skips `finally`. The user's own handlers stay."""

    def remove() -> None:
        with contextlib.suppress(FileNotFoundError):
            os.remove(path)

    def end(number: int, _: object) -> None:
        remove()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    in_main = threading.current_thread() is threading.main_thread()
    fatal = [each for each in _ENDINGS if in_main and signal.getsignal(each) is signal.SIG_DFL]
    try:
        for each in fatal:
            signal.signal(each, end)
        yield
    finally:
        remove()
        for each in fatal:
            signal.signal(each, signal.SIG_DFL)
