"""What the speed benchmarks share: a fair race, a plant of any size, and a light HTTP client."""

import json
import socket
import time
from urllib.parse import urlsplit

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter


def race(runners, rounds=7):
    """Each one's time in every round, and its answer.

    They take turns, so that a slow spell hits all. So take ratios round by round.
    """
    seconds, answers = {name: np.empty(rounds) for name in runners}, {}
    for round in range(rounds):
        for name, run in runners.items():
            answers.pop(name, None)
            began = time.perf_counter()
            answers[name] = run()
            seconds[name][round] = time.perf_counter() - began
    return seconds, answers


def fastest(*rounds):
    return min(rounds, key=np.median)


def summary(rounds):
    """The median round, with the least and the greatest."""
    spread = f" [{np.min(rounds):.3g} to {np.max(rounds):.3g}]" * (np.size(rounds) > 1)
    return f"{np.median(rounds):.3g}{spread}"


def verdict(rounds, target, at_most=False):
    is_met = np.median(rounds) <= target if at_most else np.median(rounds) >= target
    return f"{summary(rounds)} (target {target:g}: {'met' if is_met else 'MISSED'})"


class RandomPlant:
    """Dense and stable, with Q = 0.1 I, and R = P0 = I."""

    def __init__(self, n, p, m=0):
        self.rng = rng = np.random.default_rng(n)
        A = rng.normal(size=(n, n))
        self.A, self.Q = 0.95 * A / np.abs(np.linalg.eigvals(A)).max(), 0.1 * np.eye(n)
        self.B, self.C = 0.1 * rng.normal(size=(n, m)), rng.normal(size=(p, n))

    def simulate(self, count, missing=0.0):
        (n, m), p, rng = self.B.shape, len(self.C), self.rng
        u, x, y = rng.normal(size=(count, m)), rng.normal(size=n), rng.normal(size=(count, p))
        for k, w in enumerate(rng.normal(size=(count, n)) * 0.1**0.5 + u @ self.B.T):
            y[k] += self.C @ x
            x = self.A @ x + w
        y[rng.random(y.shape) < missing] = np.nan
        return u, y

    def samples(self, u, y):
        """As they are pushed."""
        names = [f"u{i}" for i in range(u.shape[1])] + [f"y{i}" for i in range(y.shape[1] - 1)]
        return [dict(zip(names, row, strict=True)) for row in np.hstack([u, y[:, :-1]]).tolist()]

    def in_statsmodels(self, y, u=None, tuned=False, univariate=False):
        """If `tuned`, it keeps no more than the filtered means and covariances."""
        p, n = self.C.shape
        matrices = {"design": self.C, "obs_cov": np.eye(p), "transition": self.A}
        peer = KalmanFilter(p, n, **matrices, selection=np.eye(n), state_cov=self.Q)
        peer.bind(y.copy())
        if u is not None:
            peer["state_intercept"] = self.B @ u.T
        peer.initialize_known(np.zeros(n), np.eye(n))
        peer.filter_univariate = univariate
        for part in ("predicted", "gain", "smoothing", "forecast_cov", "std_forecast") * tuned:
            setattr(peer, f"memory_no_{part}", True)
        return peer

    def sensor(self, name, window):
        """The last measurement is the lab's."""
        (n, m), p = self.B.shape, len(self.C)
        return {
            "name": name,
            "sample_time": "1s",
            "inputs": [{"name": f"u{i}"} for i in range(m)],
            "states": [
                {"name": f"x{i}", "initial_std": 1, "process_std": 0.1**0.5} for i in range(n)
            ],
            "measurements": [{"name": f"y{i}", "std": 1} for i in range(p - 1)]
            + [{"name": "lab", "std": 1, "lab": True}],
            "model": {"type": "discrete", "A": self.A, "B": self.B, "C": self.C},
            "estimator": {"window": window},
        }


class Line:
    """A bare HTTP/1.1 connection, so that the client's own time hides nothing."""

    def __init__(self, url):
        self._socket = socket.create_connection(("127.0.0.1", urlsplit(url).port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._replies = self._socket.makefile("rb")

    def ask(self, path, body=None):
        content = b"" if body is None else json.dumps(body).encode()
        head = f"{'POST' if content else 'GET'} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n"
        if content:
            head += f"Content-Type: application/json\r\nContent-Length: {len(content)}\r\n"
        self._socket.sendall(f"{head}\r\n".encode() + content)
        status, length = self._replies.readline(), 0
        while (line := self._replies.readline().lower()).strip():
            length = int(line[15:]) if line.startswith(b"content-length:") else length
        answer = self._replies.read(length)
        assert status[9:10] == b"2", (status, answer)
        return answer

    def latency(self, path):
        began = time.perf_counter()
        self.ask(path)
        return time.perf_counter() - began
