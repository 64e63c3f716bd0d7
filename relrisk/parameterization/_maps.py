"""The public form of the map."""

import numpy as np
from numpy.typing import ArrayLike

from relrisk._typing import Array
from relrisk.parameterization._surface import log_expit, top_logit


def to_risks(log_rr: ArrayLike, log_op: ArrayLike) -> Array:
    """Find the risks that have given risk ratios and a given odds product.

    Parameters
    ----------
    log_rr : array_like, shape (n,) or (n, K)
        Log relative risk of each other level against the reference.
    log_op : array_like, shape (n,)
        The log odds product, which is the sum of the log odds of all K + 1 risks. A single number
        is used for every row.

    Returns
    -------
    ndarray, shape (n, K + 1)
        The risks, with that of the reference level first. A row with a NaN in its input is NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from relrisk.parameterization import to_risks
    >>> to_risks([np.log(3)], [0.0])
    array([[0.25, 0.75]])
    """
    effects = np.atleast_1d(np.asarray(log_rr, dtype=float))
    product = np.atleast_1d(np.asarray(log_op, dtype=float))
    if effects.ndim > 2 or product.ndim > 1 or len({len(effects), len(product)} - {1}) > 1:
        raise ValueError(
            "log_rr must have shape (n,) or (n, K), and log_op shape (n,); "
            f"they have shapes {effects.shape} and {product.shape}."
        )
    if np.isinf(effects).any() or np.isinf(product).any():
        raise ValueError("log_rr and log_op must be finite.")
    levels = np.vstack([np.zeros(len(effects)), effects.T])
    gap = levels - levels.max(axis=0)
    with np.errstate(invalid="ignore"):  # on some processors NumPy 1.24's expm1 warns of a NaN
        shortfall = -np.expm1(gap)
    return np.exp(gap + log_expit(top_logit(gap, shortfall, product))).T


def from_risks(risks: ArrayLike) -> tuple[Array, Array]:
    """Find the log risk ratios and the log odds product of given risks.

    Parameters
    ----------
    risks : array_like, shape (n, K + 1)
        Risks strictly between 0 and 1, reference first.

    Returns
    -------
    log_rr : ndarray, shape (n,) for two levels, else (n, K)
        Log relative risk of each other level against the reference.
    log_op : ndarray, shape (n,)
        The log odds product, which is the sum of the log odds of the risks.

    Examples
    --------
    >>> from relrisk.parameterization import from_risks
    >>> log_rr, log_op = from_risks([[0.2, 0.4]])
    >>> log_rr.round(4), log_op.round(4)
    (array([0.6931]), array([-1.7918]))
    """
    p = np.atleast_2d(np.asarray(risks, dtype=float))
    if p.ndim > 2 or p.shape[1] < 2:
        raise ValueError(f"risks must have shape (n, K + 1) with K >= 1, not {p.shape}.")
    if ((p <= 0) | (p >= 1)).any():
        raise ValueError("risks must lie strictly between 0 and 1.")
    log_p = np.log(p)
    log_rr = log_p[:, 1:] - log_p[:, :1]
    return log_rr[:, 0] if p.shape[1] == 2 else log_rr, (log_p - np.log1p(-p)).sum(axis=1)
