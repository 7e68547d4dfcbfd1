"""Many sensors with full windows, polled each second, with write-back and late lab results.

whole_site.py [SENSORS SECONDS WINDOW]
"""

import re
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import httpx
import numpy as np
import psutil

from kit.sensors import load, write
from kit.services import Services, eventually, free_port
from measuring import Line, RandomPlant, verdict
from softsense.store.opening import open_database
from softsense.store.packing import Layout, pack_rows
from softsense.store.schema import layouts, samples, sensors

LAB_EVERY = 600  # seconds
# Sensors, and the seconds of the run and of the window. The last ones look for the limit.
CASES = (50, 60, 28_800), (500, 600, 28_800), (750, 60, 600), (1000, 60, 600), (1250, 60, 600)
PLANT = RandomPlant(12, 5, 3)


def sensor(number, port, window):
    file, tag = PLANT.sensor(f"s{number}", window), f"nsu=urn:site;s=U{number}."
    for column, signal in enumerate(file["inputs"] + file["measurements"][:-1]):
        signal["tag"] = f"{tag}{column}"
    file["measurements"][-1] |= {"write": f"{tag}value", "write_std": f"{tag}std"}
    tags = {"quality_tag": f"{tag}quality", "heartbeat_tag": f"{tag}beat"}
    return file | {"opcua": {"endpoint": f"opc.tcp://127.0.0.1:{port}", "fill_gaps": False} | tags}


def fill(services, count, window, readings, first_second):
    """A window's history for each sensor. To spare the disk, it has no published estimates."""
    layout = replace(Layout.of(load(services.folder, sensor(0, 1, window))), estimated=[]).to_json()
    times = [(first_second + k) * 10**6 for k in range(window)]
    with closing(open_database(str(services.store))) as database, database.transaction() as sql:
        for id in range(1, count + 1):
            sql.execute(sensors.insert().values(id=id, name=f"s{id - 1}", sequence_limit=0))
            sql.execute(layouts.insert().values(id=id, sensor=id, definition=layout))
        rows = [
            {"time": at, "arrived_at": at, "readings": packed}
            for at, packed in zip(times, pack_rows(readings[:window]), strict=True)
        ]
        sql.execute(samples.insert().values(sensor=1, layout=1, published=b"", quality=0), rows)
        for id in range(2, count + 1):
            sql.exec_driver_sql(
                f"insert into samples select {id}, time, {id}, arrived_at, readings, published, 0 "
                "from samples where sensor = 1"
            )


def totals(api):
    text = api.get(f"{api.url}/metrics").text
    return {
        name: sum(map(float, re.findall(rf"^softsense_{name}{{.*}} (.*)", text, re.M)))
        for name in ("samples_total", "missed_samples_total", "lab_changes_total", "loaded")
    }


def post_results(url, count, window, lab, first_second, enough):
    """Each sensor's, once in ten minutes, over half a window late."""
    rng, line = np.random.default_rng(0), Line(url)
    while not enough.wait(min(LAB_EVERY / count, 4)):
        drawn = int(time.time() - rng.uniform(0.5, 0.95) * window)
        at, value = datetime.fromtimestamp(drawn, UTC).isoformat(), lab[drawn - first_second]
        body = {"measurement": "lab", "value": value, "sampled_at": at}
        line.ask(f"/v1/sensors/s{rng.integers(count)}/lab-results", body)


def run(services, count, seconds, window):
    folder, port, first_second = services.folder, free_port(), int(time.time()) - window
    readings = np.hstack(PLANT.simulate(window + seconds + 3600))
    np.save(folder / "readings.npy", readings)
    fill(services, count, window, readings[:, :-1], first_second)
    (folder / "sensors").mkdir()
    for number in range(count):
        write(folder / "sensors", sensor(number, port, window))
    server = [Path(__file__).with_name("plant_server.py"), port, "readings.npy", first_second]
    beats = services.enter_context((folder / "beats.txt").open("w"))
    plant = subprocess.Popen([sys.executable, *map(str, server)], stdout=beats, cwd=folder)
    services.callback(plant.kill)

    began, url = time.time(), f"http://127.0.0.1:{(http := free_port())}"
    command = services.command("run", "sensors", "--port", http, "--store", services.store)
    api, process = services.client(url, "s0"), psutil.Process(command.process.pid)

    def is_ready():
        assert command.process.poll() is None, command.output
        time.sleep(1)
        with suppress(httpx.TransportError):
            return api.get(f"{url}/readyz").is_success

    eventually(is_ready, 3000)
    print(
        f"{count} sensors: {time.time() - began:.0f} s to start and rerun windows of {window} s",
        flush=True,
    )
    time.sleep(10)
    enough, latencies, line, memory = threading.Event(), [], Line(url), 0
    lab = threading.Thread(
        target=post_results, args=(url, count, window, readings[:, -1], first_second, enough)
    )
    before, began, cpu = totals(api), time.time(), sum(process.cpu_times()[:2])
    lab.start()
    rng = np.random.default_rng(0)
    for due in began + np.sort(rng.uniform(0, seconds, 20 * seconds)):
        time.sleep(max(due - time.time(), 0))
        line.ask(f"/v1/sensors/s{rng.integers(count)}/estimate")
        latencies.append(time.time() - due)  # so that a stall counts for all that it held up
        memory = max(memory, process.memory_info().rss)
        if time.time() > began + seconds:
            break
    ended, cpu = time.time(), sum(process.cpu_times()[:2]) - cpu
    enough.set()
    lab.join()
    taken, missed, results, _ = (now - before[name] for name, now in totals(api).items())
    written = np.loadtxt(folder / "beats.txt", ndmin=2)
    written = written[(written[:, 0] > began) & (written[:, 0] < ended)]
    median, slow = 1e3 * np.percentile(latencies, [50, 99])
    cores, late = cpu / (ended - began), np.average(written[:, 0] % 1, weights=written[:, 1])
    print(
        f"    in {ended - began:.0f} s: {taken:,.0f} samples, {results:.0f} lab results, "
        f"{written[:, 1].sum():,.0f} heartbeats written; missed: {verdict(missed, 0, True)}\n"
        f"    GB: {verdict(memory / 1e9, 1.5, True)}; {cores:.2f} cores; a beat "
        f"comes {late:.2f} s into its second\n"
        f"    GET estimate: median {median:.1f} ms, 99th percentile {slow:.0f} ms"
    )
    return missed


for case in [[*map(int, sys.argv[1:])]] if sys.argv[1:] else CASES:
    with tempfile.TemporaryDirectory() as folder, Services(Path(folder)) as services:
        if run(services, *case):
            break
