"""A million samples with lab results through a real service: its memory, and its journal's size."""

import json
import re
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import httpx
import numpy as np
import psutil

SAMPLES, AT_ONCE, LAB_EVERY = 1_000_000, 100, 500
SENSOR = {
    "sample_time": "1s",
    "retention": "1d",
    "inputs": [{"name": "u"}],
    "states": [{"name": name, "initial_std": 1, "process_std": 0.1} for name in "ab"],
    "measurements": [{"name": "y", "std": 1}, {"name": "lab", "std": 1, "lab": True}],
    "model": {"type": "discrete", "A": [[0.9, 0], [0, 1]], "B": [[1], [0]], "C": [[1, 0], [1, 1]]},
    "estimator": {"window": "8h"},
}


def soak(url, process, folder):
    rng, figures = np.random.default_rng(0), []
    with httpx.Client(base_url=f"{url}/v1/sensors/soak", trust_env=False, timeout=60) as api:
        for start in range(0, SAMPLES, AT_ONCE):
            times = (np.datetime64("2024-01-01T00:00:00") + start + np.arange(AT_ONCE)).astype(str)
            rows = zip(times, rng.normal(size=(AT_ONCE, 2)).tolist(), strict=True)
            body = [{"time": f"{time}Z", "values": {"u": u, "y": y}} for time, (u, y) in rows]
            api.post("samples", json=body).raise_for_status()
            if start % LAB_EVERY == 0:
                drawn = np.datetime64(times[0]) - min(start, rng.integers(7200))
                result = {"measurement": "lab", "value": rng.normal(), "sampled_at": f"{drawn}Z"}
                assert api.post("lab-results", json=result).json()["status"] == "applied"
            if (start + AT_ONCE) % (SAMPLES // 10) == 0:
                stored = sum(file.stat().st_size for file in folder.glob("softsense.db*"))
                figures.append([process.memory_info().rss / 1e6, stored / 1e6])
                print(
                    "{:9,} samples {:6.1f} MB memory {:6.1f} MB store".format(
                        start + AT_ONCE, *figures[-1]
                    )
                )
    growth = np.divide(figures[-1], figures[2]) - 1
    print("growth over the last 700,000: memory {:.1%}, store {:.1%}".format(*growth))
    return (growth < 0.05).all()


def main(folder):
    (folder / "soak.yaml").write_text(json.dumps(SENSOR))
    command = [sys.executable, "-m", "softsense", "run", "soak.yaml", "--port", "0"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as service:
        try:
            url = next(filter(None, (re.search(r"http://\S+", line) for line in service.stderr)))[0]
            threading.Thread(target=service.stderr.read, daemon=True).start()
            return soak(url, psutil.Process(service.pid), folder)
        finally:
            service.terminate()
            service.wait()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        sys.exit(None if main(Path(work)) else "Memory or the store kept growing.")
