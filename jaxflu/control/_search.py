"""A search for the least value over a polytope, which never leaves it.

This is the fully corrective Frank-Wolfe method. Each round adds the corner towards which the
gradient points, and then finds the best blend of the corners so far. A best plan lies on a face
with few corners, so the blend has few unknowns however many the schedule has.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]
_BLENDING_STEPS = 12
_NEGLIGIBLE = 1e-10


class Blend(NamedTuple):
    """A schedule as a weighted mean of allowed ones.

    Attributes:
        gap: The most that any allowed schedule improves on `loss`, to first order.
    """

    corners: np.ndarray
    weights: np.ndarray
    loss: float = np.inf
    gap: float = np.inf

    @classmethod
    def of(cls, schedule: np.ndarray) -> "Blend":
        return cls(schedule[None], np.ones(1))

    @property
    def schedule(self) -> np.ndarray:
        return np.tensordot(self.weights, self.corners, 1)


def descend(
    loss: Loss,
    corner: Callable[[np.ndarray], np.ndarray],
    start: Blend,
    tolerance: float,
    rounds: int,
) -> Blend:
    """Improve `start` until its gap is within `tolerance`, or for this many rounds."""
    blend = start
    value, slope = loss(blend.schedule)
    for left in range(rounds, -1, -1):
        target = corner(slope)
        gap = max(0.0, float(np.vdot(slope, blend.schedule - target)))
        blend = blend._replace(loss=value, gap=gap)
        if gap <= tolerance or not left:
            break
        better, new_value, slope = _best_blend(loss, _with_corner(blend, target), slope)
        if not new_value < value:
            break
        blend, value = better, new_value
    return blend


def _with_corner(blend: Blend, corner: np.ndarray) -> Blend:
    apart = abs(blend.corners - corner[None]).reshape(len(blend.weights), -1).max(axis=1)
    if apart.min() <= _NEGLIGIBLE * abs(corner).max():
        return blend
    corners = np.concatenate([blend.corners, corner[None]])
    return blend._replace(corners=corners, weights=np.append(blend.weights, 0))


def _best_blend(loss: Loss, blend: Blend, slope: np.ndarray) -> tuple[Blend, float, np.ndarray]:
    from scipy.optimize import minimize

    best = (blend.weights, blend.loss, slope)
    flat = blend.corners.reshape(len(blend.weights), -1)

    def scaled(weights: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        weights = np.maximum(weights, 0) / np.maximum(weights, 0).sum()
        if abs(weights - best[0]).max() < 1e-15:
            value, slope = best[1:]
        else:
            value, slope = loss(blend._replace(weights=weights).schedule)
        if value < best[1]:
            best = (weights, value, slope)
        # In units of the gap, a first step of length 1 is about right.
        towards = flat @ slope.ravel()
        rise = min(value - blend.loss, 1e3)
        return rise / blend.gap, (towards - towards @ weights) / blend.gap

    count = len(blend.weights)
    minimize(
        scaled,
        blend.weights,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": lambda w: np.ones(count)},
        options={"maxiter": _BLENDING_STEPS + count, "ftol": 1e-3 / count},
    )
    weights, value, slope = best
    used = weights > _NEGLIGIBLE
    return Blend(blend.corners[used], weights[used] / weights[used].sum()), value, slope
