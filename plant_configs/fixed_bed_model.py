"""The equations of fixed_bed.yaml: plug flow by upwind differences, with A -> B -> C."""

from collections.abc import Mapping
from typing import Any

from casadi import exp, vertcat


def equations(s: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """`s` has a CasADi symbol for each name in the sensor file. One with `count` is a vector."""
    cA, cB, T, Tj = s["cA"], s["cB"], s["T"], s["Tj"]
    cells = T.numel()  # in 1 m

    def carried(profile: Any, inlet: Any) -> Any:
        return s["velocity"] * cells * (vertcat(inlet, profile[:-1]) - profile)

    first = s["activity"] * 1.6 * exp(4000 * (1 / 330 - 1 / T)) * cA
    second = 0.4 * exp(5000 * (1 / 330 - 1 / T)) * cB
    return {
        "derivatives": {
            "cA": carried(cA, s["feed"]) - first,
            "cB": carried(cB, 0) + first - second,
            "T": carried(T, 320) + 12 * first + 6 * second + 3 * (Tj - T),
            "Tj": 2 * cells * (vertcat(Tj[1:], s["jacket_inlet"]) - Tj) + 1.5 * (T - Tj),
        },
        "measure": {f"bed_{cell}": T[cell * cells // 20 - 1] for cell in (2, 6, 10, 15, 20)}
        | {"product": cB[-1]},
    }
