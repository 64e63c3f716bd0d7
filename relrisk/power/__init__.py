"""Planning a study: its power, its size, or the ratio that it can detect."""

from relrisk.power._combined import combined
from relrisk.power._rates import smr, two_rates
from relrisk.power._risks import two_risks

__all__ = ["combined", "smr", "two_rates", "two_risks"]
