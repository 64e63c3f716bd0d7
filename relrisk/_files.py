"""Writing a file so that a failure leaves the earlier one as it was."""

import contextlib
import os
import uuid
from collections.abc import Callable
from typing import IO, cast

from relrisk._typing import File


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
    try:
        with open(draft, "xb") as file:
            if os.path.exists(target):  # the contents are as private as they were
                os.chmod(draft, os.stat(target).st_mode)
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(draft)
