"""A case that the ensemble filter wins, and one that the particle filter does."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from kit.plants import errors
from kit.sensors import ROOT, load, read_yaml
from softsense import estimation
from softsense_simulators import fixed_bed

sys.path.insert(0, str(ROOT / "plant_configs"))
SETTLED = 20  # samples


def scores(error, std):
    inside = np.mean(np.abs(error) <= 1.96 * std)
    return f"rmse {np.sqrt(np.mean(error**2)):.3g}, in the band {inside:.0%}"


def bed(cells, runs, count):
    """The concentrations along it, against a plant on the same grid."""
    fixed_bed.CELLS, fixed_bed._SUBSTEPS = cells, 8 * cells // 20
    places = (2, 6, 10, 15, 20)
    fixed_bed.THERMOCOUPLES = {
        node: at * cells // 20 - 1 for node, at in zip(fixed_bed.THERMOCOUPLES, places, strict=True)
    }
    for kind in ("extended", "ensemble"):
        keys = read_yaml(ROOT / "plant_configs" / "fixed_bed.yaml") | {"estimator": {"type": kind}}
        keys["states"] = [state | {"count": cells} for state in keys["states"]]
        with tempfile.TemporaryDirectory() as folder:
            config = load(Path(folder), keys)
        errors(config, fixed_bed.FixedBed(seed=0), 2)
        found, seconds = [], 0.0
        for seed in range(runs):
            plant = fixed_bed.FixedBed(seed=seed)
            steps = iter([plant.step({}) for _ in range(count)])
            plant.step, began = lambda _, steps=steps: next(steps), time.perf_counter()
            found.append(np.array(errors(config, plant, count))[:, SETTLED:])
            seconds += time.perf_counter() - began
        cost = f"{1e3 * seconds / runs / count:.3g} ms a step"
        print(
            f"Fixed bed of {len(config.states)} states, {kind}: {cost}; {scores(*np.hstack(found))}"
        )


def tie_line(runs=40, count=150):
    """A flow that may reverse, from a pressure drop that has no sign, and a valve that pushes."""
    equations = {"next": {"flow": "0.95 * flow + valve"}, "measure": {"drop": "flow^2"}}
    model = estimation.NonlinearModel(**equations, inputs=["valve"], Q=[[0.04]], R=[[0.01]])
    rng, found = np.random.default_rng(0), {}
    for _ in range(runs):
        valve, flow = np.repeat(rng.uniform(-0.1, 0.1, count // 30), 30), [rng.normal(0.1, 1)]
        for push in valve[:-1]:
            flow.append(0.95 * flow[-1] + push + 0.2 * rng.normal())
        data = np.c_[np.square(flow) + 0.1 * rng.normal(size=count)], np.c_[valve]
        for name in ("extended_filter", "unscented_filter", "ensemble_filter", "particle_filter"):
            run = getattr(estimation, name)(model, estimation.Belief([0.1], [[1]]), *data)
            found.setdefault(name, []).append([run.x[:, 0] - flow, run.x_std[:, 0]])
    for name, own in found.items():
        print(f"Flow from a pressure drop, {name}: {scores(*np.hstack(own))}")


bed(20, 6, 300)
bed(100, 3, 100)
tie_line()
