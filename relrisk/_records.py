"""Records: the plain state that passes between layers, and that saved files hold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

TAGS: dict[type, str] = {}


def record(tag: str) -> Callable[[T], T]:
    """Let a class be saved under `tag`: a dataclass by its fields, another by `__getstate__`.

    The tag and the field names are the file format. The class may be renamed or moved freely;
    a change to its fields needs a new format version.
    """

    def register(cls: T) -> T:
        TAGS[cls] = tag
        return cls

    return register


@dataclass(frozen=True, eq=False)
class Borrowed:
    """Something of the caller's that a formula names. A file holds a function's name alone."""

    name: str
    value: Any
