"""The reactor's nonlinear estimators beside FilterPy, do-mpc and each other."""

import math
import tempfile
import warnings
from functools import partial
from pathlib import Path

import casadi
import numpy as np
from filterpy.kalman import EnsembleKalmanFilter, ExtendedKalmanFilter
from scipy.integrate import solve_ivp

from kit.plants import readings_of
from kit.sensors import load, read_yaml
from measuring import race, summary, verdict
from softsense.cli.simulation.examples import EXAMPLES
from softsense.estimation.core.interface import Block

warnings.filterwarnings("ignore", category=FutureWarning)  # of do-mpc's use of CasADi
with warnings.catch_warnings(action="ignore"):  # of its optional parts
    import do_mpc

EXAMPLE, SPAN, HORIZON = EXAMPLES["reactor_nonlinear"], 1 / 60, 10


def sensor(estimator, **concentration):
    keys = read_yaml(EXAMPLE.sensor_file) | {"estimator": estimator}
    keys["states"][0] |= concentration
    with tempfile.TemporaryDirectory() as folder:
        return load(Path(folder), keys)


def recording(config, count):
    plant = EXAMPLE.plant(seed=0)
    u, y = np.split(readings_of(config, [plant.step({}) for _ in range(count)]), [1], axis=1)
    return Block(u, np.pad(y, ((0, 0), (0, 1)), constant_values=np.nan))


def rates(x, flow, exp=np.exp):
    concentration, temperature, feed, catalyst = (x[at] for at in range(4))
    rate = catalyst * 1e10 * exp(-8330.1 / temperature) * concentration
    cooling = 1.678 * flow**1.5 / (flow + 0.839 * flow**0.5)
    heating = 323 - temperature + 130 * rate - cooling * (temperature - 365)
    return [feed - concentration - rate, heating, 0, 0]


def with_jacobian(_, z, flow):
    """The states, and their Jacobian by the start."""
    concentration, temperature, _, catalyst = z[:4]
    k = 1e10 * np.exp(-8330.1 / temperature)
    by_state = k * np.array(
        [catalyst, catalyst * concentration * 8330.1 / temperature**2, 0, concentration]
    )
    cooling = 1.678 * flow**1.5 / (flow + 0.839 * flow**0.5)
    J = np.array([[-1, 0, 1, 0] - by_state, [0, -1 - cooling, 0, 0] + 130 * by_state])
    return np.concatenate([rates(z, flow), (J @ z[4:].reshape(4, 4)).ravel(), np.zeros(8)])


def by_filterpy(config, block, tolerance):
    peer, C, found = ExtendedKalmanFilter(4, 1), np.array([[0.0, 1, 0, 0]]), []
    peer.x, peer.P = config.initial.x.copy(), config.initial.P.copy()
    peer.Q, peer.R = config.model.Q, config.model.R[:1, :1]
    for flow, y in zip(block.u[:, 0], block.y[:, :1], strict=True):
        peer.update(y, lambda _: C, lambda x: x[1:2])
        found.append(peer.x)
        start, options = np.append(peer.x, np.eye(4)), {"rtol": tolerance, "atol": tolerance}
        end = solve_ivp(
            with_jacobian, (0, SPAN), start, args=(flow,), first_step=SPAN, **options
        ).y[:, -1]
        peer.F = end[4:].reshape(4, 4)
        peer.predict()
        peer.x = end[:4]
    return np.array(found)


def one_by_one(config, block):
    """As a live sensor runs, with a call for each sample."""
    checkpoint, found = config.estimator.start(), []
    for k in range(len(block.y)):
        done = config.estimator.advance(checkpoint, block.part(k, k + 1), report_all=True)
        checkpoint = done.checkpoint
        found.append(done.values[0, :4])
    return np.array(found)


def extended():
    config = sensor({"type": "extended"})
    block = recording(config, 500)

    def ours():
        return replayed(config, block).values[:, :4]

    exact = by_filterpy(config, block, 1e-13)
    error = np.abs(ours() / exact - 1).max()
    assert error < 1e-6
    tolerance = next(  # the loosest that is as accurate
        each
        for each in 10.0 ** -np.arange(3, 14)
        if np.abs(by_filterpy(config, block, each) / exact - 1).max() <= error
    )
    runners = {"ours": ours, "live": lambda: one_by_one(config, block)}
    seconds, _ = race(runners | {"peer": lambda: by_filterpy(config, block, tolerance)})
    own, live, peer = (1e6 * each / len(block.y) for each in seconds.values())
    print(
        f"Extended filter, to {error:.0e}: {summary(own)} us a step, or {summary(live)} with a "
        f"call for each; FilterPy {summary(peer)}\n"
        f"    times as fast: {verdict(peer / own, 30)}; "
        f"with a call for each: {summary(peer / live)}"
    )


def unscented():
    configs = {kind: sensor({"type": kind}) for kind in ("extended", "unscented")}
    block = recording(configs["extended"], 2000)
    runners = {kind: partial(replayed, config, block) for kind, config in configs.items()}
    seconds, answers = race(runners)
    assert (
        np.abs(answers["unscented"].values - answers["extended"].values) < answers["extended"].stds
    ).all()
    print(
        f"Unscented filter: {summary(1e6 * seconds['unscented'] / len(block.y))} us a step\n"
        f"    in extended: {verdict(seconds['unscented'] / seconds['extended'], 8, at_most=True)}"
    )


def replayed(config, block):
    return config.estimator.advance(config.estimator.start(), block, report_all=True)


def by_runge_and_kutta(x, flow):
    """The cheapest step that a careful user would write: one of fourth order, on plain floats."""
    stages, x = [[0.0] * 4], x.tolist()
    for share in (0, 0.5, 0.5, 1):
        stages.append(
            rates(
                [a + share * SPAN * k for a, k in zip(x, stages[-1], strict=True)], flow, math.exp
            )
        )
    return [
        a + SPAN / 6 * (b + 2 * c + 2 * d + e) for a, _, b, c, d, e in zip(x, *stages, strict=True)
    ]


def by_solve_ivp(x, flow):
    options = {"first_step": SPAN, "rtol": 1e-6, "atol": 1e-9}
    return solve_ivp(lambda _, x: rates(x, flow), (0, SPAN), x, **options).y[:, -1]


def ensemble(members):
    config = sensor({"type": "ensemble", "members": members})
    block = recording(config, 20_000 // members)

    def peer(step):
        x, P, found = config.initial.x, config.initial.P, []
        own = EnsembleKalmanFilter(x.copy(), P.copy(), 1, None, members, lambda x: x[1:2], step)
        own.Q, own.R = config.model.Q, config.model.R[:1, :1]
        for flow, y in zip(block.u[:, 0].tolist(), block.y[:, :1], strict=True):
            own.update(y)
            found.append(own.x.copy())
            own.dt = flow  # which is what it passes to the step
            own.predict()
        return np.array(found)

    peers = {step.__name__: partial(peer, step) for step in (by_solve_ivp, by_runge_and_kutta)}
    seconds, answers = race({"ours": partial(replayed, config, block)} | peers, 5)
    ours = answers["ours"]
    print(f"Ensemble of {members}: {summary(1e6 * seconds['ours'] / len(block.y))} us a step")
    for name in peers:
        assert np.median(np.abs(answers[name] - ours.values[:, :4]) / ours.stds[:, :4]) < 1
        print(
            f"    FilterPy {name}: {summary(1e6 * seconds[name] / len(block.y))} us; "
            f"times as fast: {verdict(seconds[name] / seconds['ours'], 20)}"
        )


def in_do_mpc(config):
    """The same least squares: the step by Runge and Kutta, with noise added after it."""
    model = do_mpc.model.Model("discrete")
    x, flow = model.set_variable("_x", "x", (4, 1)), model.set_variable("_tvp", "flow")
    after, h = x, SPAN / 2
    for _ in range(2):
        stages = [0]
        for share in (0, 0.5, 0.5, 1):
            stages.append(casadi.vertcat(*rates(after + share * h * stages[-1], flow, casadi.exp)))
        after = after + h / 6 * (stages[1] + 2 * stages[2] + 2 * stages[3] + stages[4])
    model.set_rhs("x", after, process_noise=True)
    model.set_meas("y", x[1], meas_noise=True)
    weight = model.set_variable("_p", "weight", (16, 1))
    model.setup()
    peer = do_mpc.estimator.MHE(model)
    peer.settings.n_horizon, peer.settings.t_step, peer.settings.meas_from_data = HORIZON, 1, False
    peer.settings.store_full_solution = False
    peer.settings.supress_ipopt_output()
    peer.set_default_objective(
        weight.reshape((4, 4)),
        np.linalg.inv(config.model.R[:1, :1]),
        None,
        np.linalg.inv(config.model.Q),
    )
    peer.bounds["lower", "_x", "x"], peer.bounds["upper", "_x", "x"] = np.array(
        [state.bounds for state in config.states]
    ).T
    given = peer.get_p_template(), peer.get_tvp_template(), peer.get_y_template()
    peer.set_p_fun(lambda _: given[0])
    peer.set_tvp_fun(lambda _: given[1])
    peer.set_y_fun(lambda _: given[2])
    peer.setup()
    return peer, given


def moving_horizon(most):
    """`most` bounds the concentration, which is near 0.265."""
    keys = {"bounds": [0, most], "initial": min(most, 0.265)}
    config = sensor({"type": "moving_horizon", "horizon": HORIZON}, **keys)
    block, estimator = recording(config, 100), config.estimator
    peer, (weights, flows, readings) = in_do_mpc(config)
    # do-mpc has no rule for the arrival cost's weight, so it is given ours at each step.
    checkpoint, arrivals, acts = estimator.start(), [], []
    for k in range(len(block.y)):
        memory = checkpoint.memory
        checkpoint = estimator.advance(
            checkpoint, block.part(k, k + 1), report_all=False
        ).checkpoint
        if k >= HORIZON:
            acts.append(any(checkpoint.memory[f"{j}.0"][0] > most - 1e-9 for j in range(HORIZON)))
            x, P, first = memory["x"], memory["P"], block.y[k - HORIZON, 0]
            K = P[1] / (P[1, 1] + config.model.R[0, 0])  # it takes no reading at its first state
            arrivals.append((x + K * (first - x[1]), np.linalg.inv(P - np.outer(K, P[1]))))

    def by_do_mpc():
        peer.x0, found = config.initial.x, []
        peer.set_initial_guess()
        for k, (x, weight) in enumerate(arrivals):
            weights["weight"] = weight.ravel()
            for j in range(HORIZON):
                flows["_tvp", j, "flow"] = block.u[k + j, 0]
                readings["y_meas", j] = block.y[k + j + 1, 0]
            peer.opt_x_num["_x", 1, -1] = x  # which it takes as the next arrival state
            found.append(peer.make_step(block.y[k + HORIZON, :1]).ravel())
        return np.array(found)

    seconds, answers = race({"ours": lambda: one_by_one(config, block), "peer": by_do_mpc}, 5)
    stds, bound = replayed(config, block).stds[HORIZON:, :4], np.mean(acts)
    gaps = (np.abs(answers["ours"][HORIZON:] - answers["peer"]) / stds).max(axis=1)
    assert np.median(gaps) < 1e-4
    assert gaps.max() < 0.1
    own, theirs = 1e3 * seconds["ours"] / len(block.y), 1e3 * seconds["peer"] / len(arrivals)
    print(
        f"Moving horizon of {HORIZON}, with a bound acting at {bound:.0%} of the steps: "
        f"{summary(own)} ms a step; do-mpc {summary(theirs)}\n"
        f"    times as fast: {verdict(theirs / own, 3)}; they differ by {np.median(gaps):.0e} "
        f"deviations as a rule, and {gaps.max():.0e} at most"
    )


extended()
unscented()
moving_horizon(2)
moving_horizon(0.2)
ensemble(100)
ensemble(1000)
