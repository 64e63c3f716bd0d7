"""A table in one piece or in many, so that one piece of code learns from both."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from relrisk._errors import NotApplicable


class Partitions(Protocol):
    def map(self, function: Callable[[Any], Any]) -> "Partitions":
        """The parts with `function` applied, wherever they are."""

    def scan(self, function: Callable[[Any], Any]) -> list[Any]:
        """What `function` makes of each part. It must be small."""

    def only(self, wanted: Sequence[bool]) -> "Partitions":
        """Some of the parts; at least one."""

    def rows(self) -> Any:
        """Partitions that are Rows, as one thing that a likelihood can sum over."""


@dataclass(frozen=True, eq=False)
class InMemory:
    """One part, in memory."""

    part: Any

    def map(self, function: Callable[[Any], Any]) -> "InMemory":
        return InMemory(function(self.part))

    def scan(self, function: Callable[[Any], Any]) -> list[Any]:
        return [function(self.part)]

    def only(self, wanted: Sequence[bool]) -> "InMemory":
        return self

    def rows(self) -> Any:
        return self.part


def in_memory(parts: Partitions, what: str) -> Any:
    """The one part, for work that needs all the rows at once."""
    if not isinstance(parts, InMemory):
        raise NotApplicable(
            f"{what} is not offered for a Dask table, as it needs all the rows in one place. "
            "Call .compute() on the table, or on a sample of it, first."
        )
    return parts.part
