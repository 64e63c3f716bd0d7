"""The options of a formula entry that choose and weigh its rows. A new one is added here."""

from dataclasses import dataclass, fields

from relrisk._errors import check_choice
from relrisk._study.followup import Followup
from relrisk._study.sampling_designs import CaseControlSample, SamplingDesign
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
    followup: Followup | None = None
    observed: str | None = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "raise"))
        if not isinstance(self.sampling, SamplingDesign | None):
            raise ValueError("sampling must be a relrisk.CaseControlSample or a relrisk.Survey.")
        if self.sampling is not None and self.weights is not None:
            raise ValueError("sampling= supplies the weights, so weights= cannot be given too.")
        if not isinstance(self.followup, Followup | None):
            raise ValueError('followup must be a relrisk.Followup, such as Followup("days", 1825).')
        if not isinstance(self.observed, str | None):
            raise ValueError(
                'observed must be a formula such as "arm*age", with the terms that predict whose '
                "outcome is observed. The outcome itself says who that is, by being missing."
            )
        if self.design is not None and (self.followup or self.observed is not None):
            raise ValueError(
                "followup= and observed= have no meaning for combined designs, whose case-control "
                "rows were chosen by their outcome. Use them with BinaryOP, GOP, MonotoneOP, "
                "SplineOP or MSM."
            )
        if self.observed is not None and isinstance(self.sampling, CaseControlSample):
            raise ValueError(
                "observed= has no meaning with a CaseControlSample, since someone whose outcome "
                "is missing is neither a case nor a control. Give sampling weights as weights=."
            )

    @classmethod
    def among(cls, arguments: Options) -> "RowOptions":
        """From an entry's `locals()`, so that its signature need not be repeated."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})
