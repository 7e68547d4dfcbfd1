"""A constrained, offset-free MPC for the four tanks, fed by a running softsense.

    pip install osqp
    softsense demo four_tanks --plant-port 4840 --leak 2 --model-error 0.2
    python examples/four_tanks_mpc.py

It has no integrator of its own. The sensor's disturbance states take up the leak and the wrong
gains, and the controller predicts with them.
"""

import argparse
import logging
import sys
from collections.abc import Sequence
from itertools import islice

import numpy as np
import osqp
from asyncua import sync, ua
from numpy.typing import NDArray
from scipy import sparse

from softsense import Client, Model, ServiceError

Array = NDArray[np.float64]

HORIZON = 40  # samples
PUMP_RANGE = 0.0, 10.0  # V
MAX_MOVE = 0.5  # V in a sample
MOVE_WEIGHT = 5.0  # against 1 for each gauge's error
VOLTS_PER_CM = 0.5
PUMP_TAGS = "P301.SP", "P302.SP"


class Mpc:
    """Minimises the predicted errors of the measurements, and the moves of the inputs."""

    def __init__(self, model: Model) -> None:
        self.model = model
        (p, _), m = model.C.shape, len(model.inputs)
        # How the measurements at samples 1 to HORIZON answer each input in the plan.
        self._response = np.zeros((HORIZON * p, HORIZON * m))
        pulse = model.B
        for lag in range(HORIZON):
            self._response += np.kron(np.eye(HORIZON, k=-lag), model.C @ pulse)
            pulse = model.A @ pulse
        self._moves = np.eye(HORIZON * m) - np.eye(HORIZON * m, k=-m)
        cost = self._response.T @ self._response + MOVE_WEIGHT * self._moves.T @ self._moves
        limited = np.vstack([np.eye(HORIZON * m), self._moves])
        self._solver = osqp.OSQP()
        self._solver.setup(
            sparse.csc_matrix(np.triu(cost)),
            np.zeros(len(cost)),
            sparse.csc_matrix(limited),
            -np.ones(len(limited)),
            np.ones(len(limited)),
            verbose=False,
            eps_abs=1e-6,
            eps_rel=1e-6,
        )

    def move(self, x: Array, u: Array, targets: Array) -> Array:
        """The next inputs, from the state x(k|k) and the inputs `u` that are acting now."""
        model, unforced = self.model, []
        for _ in range(HORIZON):
            x = model.A @ x + model.d
            unforced.append(model.C @ x + model.f - targets)
        u = np.clip(u, *PUMP_RANGE)
        now = np.pad(u, (0, len(self._moves) - len(u)))  # the first move starts from here
        self._solver.update(
            q=self._response.T @ np.concatenate(unforced) - MOVE_WEIGHT * self._moves.T @ now,
            l=np.concatenate([np.full(len(now), PUMP_RANGE[0]), now - MAX_MOVE]),
            u=np.concatenate([np.full(len(now), PUMP_RANGE[1]), now + MAX_MOVE]),
        )
        plan = self._solver.solve(raise_error=False)
        if plan.info.status != "solved":
            return u
        # The solver meets its constraints only to a tolerance.
        return np.clip(np.clip(plan.x[: len(u)], u - MAX_MOVE, u + MAX_MOVE), *PUMP_RANGE)


def control(
    sensor: Client, plant: sync.Client, levels: Sequence[float], samples: int | None
) -> None:
    index = plant.get_namespace_index("urn:plant")
    pumps = [plant.get_node(ua.NodeId(tag, index)) for tag in PUMP_TAGS]
    mpc = Mpc(sensor.model())
    print("sample  level_1  level_2   pump_1   pump_2")
    for state in islice(sensor.states(timeout=10 + 3 * mpc.model.sample_time), samples):
        if state.quality == "bad":
            print(f"{state.sample:6}  holding: {' '.join(state.reasons)}")
            continue
        if state.model_id != mpc.model.model_id:
            mpc = Mpc(sensor.model())
        moves = mpc.move(state.x, state.u, VOLTS_PER_CM * np.array(levels))
        plant.write_values(pumps, [ua.DataValue(ua.Variant(v), None) for v in moves.tolist()])
        shown = "  ".join(f"{number:7.2f}" for number in (*state.x[:2], *moves))
        print(f"{state.sample:6}  {shown}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Hold the two lower tanks at their levels.")
    parser.add_argument("--service", default="http://127.0.0.1:8000")
    parser.add_argument("--plant", default="opc.tcp://127.0.0.1:4840")
    parser.add_argument("--levels", type=float, nargs=2, default=[15.0, 13.0], metavar="CM")
    parser.add_argument("--samples", type=int, help="stop after so many")
    options = parser.parse_args()
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    try:
        with Client(options.service, "four_tanks") as sensor, sync.Client(options.plant) as plant:
            control(sensor, plant, options.levels, options.samples)
    except (ServiceError, OSError) as error:
        sys.exit(f"Stopped, with the pumps left as they are: {error}")
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
