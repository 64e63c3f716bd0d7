"""Type names that every layer uses."""

from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]
