"""Random sensors and random histories, with the rules for what counts written out a second time."""

from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_allclose

from kit.oracle import dense_oracle, random_model, signals
from kit.sensors import at

LABS = 2
RANGE = 4.0  # of every input and online measurement, about zero


class History:
    """Drives one sensor over HTTP, and knows by the dense oracle what it must say."""

    def __init__(self, seed, form, estimator=None):
        self.rng = rng = np.random.default_rng(seed)
        self.form, self.window = form, int(rng.integers(1, 12))
        m, self.x0, self.P0 = random_model(rng, labs=LABS)
        sizes = {"u": m.B.shape[1], "x": len(m.A), "y": len(m.C), "z": len(m.H)}
        nominal = {role: rng.normal(size=size) for role, size in sizes.items()}
        named = {
            role: [{"name": f"{role}{i}", "nominal": value} for i, value in enumerate(values)]
            for role, values in nominal.items()
        }
        for signal in named["u"] + named["y"][:-LABS]:
            signal["range"] = [-RANGE, RANGE]
        self.previous = rng.random(sizes["u"]) < 0.5
        for signal, previous in zip(named["u"], self.previous, strict=True):
            signal["hold"] = "previous" if previous else "next"
        for signal in named["y"][-LABS:]:
            signal["lab"] = True
        for signal, initial in zip(named["x"], self.x0, strict=True):
            signal["initial"] = initial
        self.sensor = {
            "name": f"{form}{seed}",
            "sample_time": 1,
            "inputs": named["u"],
            "states": named["x"],
            "measurements": named["y"],
            "outputs": named["z"],
            "model": {"type": "discrete"} | {letter: getattr(m, letter) for letter in "ABCDGHdfh"},
            "noise": {"P0": self.P0, "Q": m.Q, "R": m.R, "S": m.S},
            "estimator": {"form": form, "window": self.window, "stale_after": "1h"},
        }
        self.sensor["estimator"]["numerics"] = str(rng.choice(["standard", "square_root"]))
        u, x, y, z = nominal.values()
        self.model = SimpleNamespace(
            **vars(m)
            | {
                "d": m.d + x - m.A @ x - m.B @ u,
                "f": m.f + y - m.C @ x - m.D @ u,
                "h": m.h + z - m.H @ x,
            }
        )
        self.u_nominal, self.statuses = u, set()
        if estimator:
            self.sensor["estimator"] |= {"numerics": "standard", "type": estimator}
            self.sensor["name"] += estimator
        self.sampled = [signal["name"] for signal in named["u"] + named["y"][:-LABS]]
        self.samples, self.results, self.latest, self.sequence = {}, {}, -1, 0

    def act(self, api):
        """Do one random thing, and check the answer."""
        choice = self.rng.random()
        if choice < 0.4:
            self._push(api)
        elif choice < 0.7 or not self.results:
            self._add(api)
        else:
            id = str(self.rng.choice(list(self.results)))
            self.rng.choice([self._repeat, self._correct, self._withdraw])(api, id)

    def check(self, api):
        if self.latest < 0:
            assert api.get("state").status_code == 503
            return
        u, y, held = [], [], self.u_nominal
        for k in range(self.latest + 1):
            row = np.array([self.samples.get(k, {}).get(name) for name in self.sampled], float)
            row[np.abs(row) > RANGE] = np.nan
            held = np.where(np.isnan(row[: len(held)]), held, row[: len(held)])
            u.append(held)
            y.append(np.r_[row[len(held) :], [np.nan] * LABS])
        lab = [r.entry for r in self.results.values() if self._status(r) == "applied"]
        drive = np.where(self.previous, [*u[1:], u[-1]], u)
        want = dense_oracle(self.model, self.x0, self.P0, u, y, lab, drive)
        if self.rng.random() < 0.3:
            self._check_views(api, u, y, lab, drive, want)

        state = api.read("state")
        assert (state["sample"], state["time"]) == (self.latest, at(self.latest))
        assert state["sequence"] >= self.sequence
        self.sequence = state["sequence"]
        for key in ("x", "P", "w", "x_next", "P_next"):
            assert_allclose(state[key], getattr(want, key), rtol=0, atol=1e-8, err_msg=key)
        assert_allclose(state["u"], held)

        estimate, ahead = api.read("estimate"), self.form == "predictive"
        belief = (want.x_next, want.P_next) if ahead else (want.x, want.P)
        found = [(signal["value"], signal["std"]) for signal in estimate["signals"].values()]
        assert_allclose(np.transpose(found), signals(self.model, *belief, held), atol=1e-8)
        assert estimate["for_time"] == at(self.latest + ahead)
        listed = {result["id"]: result["status"] for result in api.read("lab-results")}
        assert listed == {id: self._status(result) for id, result in self.results.items()}

    def _check_views(self, api, u, y, lab, drive, want):
        def columns(reply):
            return np.transpose(
                [(c["value"], c["std"]) for c in reply["signals"].values()], (2, 1, 0)
            )

        window = range(max(self.latest - self.window + 1, 0), self.latest + 1)
        smoothed = api.read("history", view="smoothed")
        assert smoothed["time"] == [at(k) for k in window]
        expected = [signals(self.model, *want.state(k), u[k]) for k in window]
        assert_allclose(columns(smoothed), expected, atol=1e-8)

        k = int(self.rng.choice(window))
        then = dense_oracle(self.model, self.x0, self.P0, u, y[: k + 1], lab, drive)
        revised = api.read("history", view="revised", **{"from": at(k), "to": at(k)})
        assert_allclose(columns(revised), [signals(self.model, then.x, then.P, u[k])], atol=1e-8)

        plan = self.rng.uniform(-RANGE, RANGE, size=(2, len(u[0])))[[0, 1, 1, 1]]
        inputs = {f"u{i}": plan[:2, i].tolist() for i in range(len(u[0]))}
        ahead = api.post("forecast", json={"steps": 3, "inputs": inputs}).json()
        u = [*u, *np.where(self.previous, plan[:-1], plan[1:])]
        y = y + [np.full(len(y[0]), np.nan)] * 3
        future = dense_oracle(self.model, self.x0, self.P0, u, y, lab, [*drive[:-1], *plan])
        steps = range(self.latest + 1, self.latest + 4)
        assert ahead["time"] == [at(k) for k in steps]
        expected = [signals(self.model, *future.state(k), u[k]) for k in steps]
        assert_allclose(columns(ahead), expected, atol=1e-8)

    def _push(self, api):
        rng, new = self.rng, {}
        for _ in range(rng.integers(1, 4)):
            gap = (
                rng.choice([0, 2, self.window + 3], p=[0.8, 0.13, 0.07]) if self.latest >= 0 else 0
            )
            self.latest += 1 + int(gap)
            new[self.latest] = {
                name: None if rng.random() < 0.2 else rng.normal() * 2.5
                for name in self.sampled
                if rng.random() < 0.9
            }
        repeats = {k: values for k, values in self.samples.items() if rng.random() < 0.1}
        self.samples |= new
        jittered = {k + (k and rng.uniform(-0.4, 0.4)): v for k, v in (new | repeats).items()}
        assert api.push(jittered).json()["sample"] == self.latest

    def _draw(self):
        rng = self.rng
        k = self.latest + int(rng.integers(-self.window - 1, 5))
        i, value = len(self.model.C) - 1 - int(rng.integers(LABS)), rng.normal() * 3
        body = {
            "measurement": f"y{i}",
            "value": value,
            "sampled_at": at(k + rng.uniform(-0.4, 0.4)),
        }
        if rng.random() < 0.3:
            body["std"] = rng.uniform(0.1, 2)
        variance = body["std"] ** 2 if "std" in body else self.model.R[i, i]
        standing = "too_old" if self.latest >= 0 and k <= self.latest - self.window else "counts"
        return SimpleNamespace(k=k, body=body, entry=(k, i, value, variance), standing=standing)

    def _status(self, result):
        if result.standing != "counts":
            return result.standing
        if self.latest < 0 or result.k > self.latest:
            return "pending"
        return "applied" if result.k >= 0 else "too_old"

    def _is_final(self, id):
        result = self.results[id]
        return self._status(result) == "applied" and result.k <= self.latest - self.window

    def _expect(self, response, code, result):
        assert response.status_code == code, response.text
        assert response.json()["status"] == self._status(result)
        self.results[response.json()["id"]] = result
        self.statuses.add(response.json()["status"])

    def _add(self, api):
        result = self._draw()
        self._expect(api.post("lab-results", json=result.body), 201, result)

    def _repeat(self, api, id):
        result = self.results[id]
        self._expect(api.post("lab-results", json=result.body | {"id": id}), 200, result)

    def _correct(self, api, id):
        result = self._draw()
        response = api.put(f"lab-results/{id}", json=result.body)
        if self._is_final(id):
            assert response.status_code == 409
        else:
            self._expect(response, 200, result)

    def _withdraw(self, api, id):
        response = api.delete(f"lab-results/{id}")
        if self._is_final(id):
            assert response.status_code == 409
        else:
            self.results[id].standing = "withdrawn"
            self._expect(response, 200, self.results[id])
