"""The options of a formula entry that choose and weigh its rows. A new one is added here."""

from dataclasses import dataclass, fields

from relrisk._errors import check_choice
from relrisk._study.sampling_designs import SamplingDesign
from relrisk._typing import Label, Options, PerRow


@dataclass(frozen=True)
class RowOptions:
    event: Label = None
    weights: PerRow | None = None
    freq_weights: PerRow | None = None
    sampling: SamplingDesign | None = None
    design: PerRow | None = None
    subset: PerRow | None = None
    missing: str = "drop"

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "raise"))
        if not isinstance(self.sampling, SamplingDesign | None):
            raise ValueError("sampling must be a relrisk.CaseControlSample or a relrisk.Survey.")
        if self.sampling is not None and self.weights is not None:
            raise ValueError("sampling= supplies the weights, so weights= cannot be given too.")

    @classmethod
    def among(cls, arguments: Options) -> "RowOptions":
        """From an entry's `locals()`, so that its signature need not be repeated."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})
