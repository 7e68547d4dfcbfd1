"""Stepping a plant's differential equations."""

from collections.abc import Callable, Sequence


def integrate(
    rates: Callable[[list[float]], Sequence[float]],
    state: list[float],
    span: float,
    substeps: int = 4,
) -> list[float]:
    """By the classical Runge-Kutta method. A substep must be short against the plant's lags."""
    h = span / substeps

    def moved(slope: Sequence[float], by: float) -> list[float]:
        return [x + by * dx for x, dx in zip(state, slope, strict=True)]

    for _ in range(substeps):
        k1 = rates(state)
        k2 = rates(moved(k1, h / 2))
        k3 = rates(moved(k2, h / 2))
        k4 = rates(moved(k3, h))
        state = moved(
            [a + 2 * b + 2 * c + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)], h / 6
        )
    return state
