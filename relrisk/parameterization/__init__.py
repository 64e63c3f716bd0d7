"""The map between risks and (log relative risks, log odds product)."""

from relrisk.parameterization._maps import from_risks, to_risks

__all__ = ["from_risks", "to_risks"]
