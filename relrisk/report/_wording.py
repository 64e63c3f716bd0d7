"""Numbers and names as a journal prints them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from relrisk._errors import check_count, nearest, warn
from relrisk._tables.columns import meaning
from relrisk._typing import Label, Name

DASH = "—"
Labels = Mapping[Name, str]
ValueLabels = Mapping[Name, Mapping[Label, str]]


def fixed(value: float, digits: int, signed_zero: bool = False) -> str:
    if np.isnan(value):
        return DASH
    value = value if signed_zero or round(value, digits) else 0
    return f"{value + 0.0:,.{digits}f}".replace("-", "−")


def count(value: float) -> str:
    return fixed(value, 0 if np.isclose(value, np.round(value), rtol=0, atol=1e-6) else 1)


def people(number: float) -> str:
    return f"{count(number)} {'person' if number == 1 else 'people'}"


def interval(values: Iterable[float], digits: int) -> str:
    """A limit that rounds to zero keeps its sign, which tells whether the interval holds zero."""
    return "{} ({} to {})".format(*(fixed(x, digits, i > 0) for i, x in enumerate(values)))


def p_value(value: float) -> str:
    """Three decimals under 0.1, so that no value is rounded across 0.05; two above."""
    if value < 0.001:
        return "<0.001"
    return ">0.99" if value >= 0.995 else fixed(value, 3 if value < 0.0995 else 2)


def joined(words: Iterable[str]) -> str:
    """a, b and c; with semicolons, if the words have commas of their own."""
    *first, last = list(words) or [""]
    if any(", " in word for word in [*first, last]) and len(first) > 1:
        return f"{'; '.join(first)}; and {last}"
    return f"{', '.join(first)} and {last}" if first else last


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def check_digits(**digits: int | None) -> None:
    for name, value in digits.items():
        if value is not None:
            check_count(name, value, 0)


@dataclass(frozen=True)
class Names:
    """The user's words for variables and for their values."""

    labels: Labels
    value_labels: ValueLabels

    @classmethod
    def of(
        cls, labels: Labels | None, value_labels: ValueLabels | None, known: Collection[Name]
    ) -> "Names":
        labels = {} if labels is None else labels
        value_labels = {} if value_labels is None else value_labels
        if not isinstance(labels, Mapping) or any(isinstance(x, Mapping) for x in labels.values()):
            raise ValueError(
                'labels must give each variable a name, as in {"qsmk": "Quit smoking"}. To name '
                'its values, pass value_labels={"qsmk": {0: "No", 1: "Yes"}}.'
            )
        if not isinstance(value_labels, Mapping) or not all(
            isinstance(each, Mapping) for each in value_labels.values()
        ):
            raise ValueError(
                'value_labels must have a mapping for each variable, as in {"qsmk": {0: "No", 1: '
                '"Yes"}}.'
            )
        for role, given in (("labels", labels), ("value_labels", value_labels)):
            for name in (name for name in given if name not in known):
                warn(f"{role} names {name!r}, which is not a column.{nearest(name, known)}")
        return cls(dict(labels), dict(value_labels))

    def variable(self, name: Name) -> str:
        return str(self.labels.get(name, name))

    def value(self, name: Name, value: Label) -> str:
        given = self._given(name, value)
        if given is None and isinstance(value, float):
            return f"{value:.0f}" if value.is_integer() or abs(value) >= 1e3 else f"{value:.4g}"
        return str(value) if given is None else given

    def level(self, names: Sequence[Name], level: Label, alone: bool = False) -> str:
        """A level of one or more variables. Standing `alone`, a bare number says too little."""
        values = level if isinstance(level, tuple) else (level,)
        words = []
        for name, value in zip(names, values, strict=True):
            text = self.value(name, value)
            bare = (alone or len(names) > 1) and not isinstance(meaning(text), str)
            words.append(f"{self.variable(name)} = {text}" if bare else text)
        return ", ".join(words)

    def _given(self, name: Name, value: Label) -> str | None:
        own = self.value_labels.get(name, {})
        alike = (text for key, text in own.items() if meaning(key) == meaning(value))
        found = own[value] if value in own else next(alike, None)
        return None if found is None else str(found)
