"""Many sensors with full windows, polled each second, with write-back and late lab results.

First 500, beside the first release; then 2,000 for ten minutes. Or else:
whole_site.py SENSORS SECONDS [WINDOW]
"""

import re
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from kit.services import free_port
from measuring import Line, verdict
from sites import NOW, PLANT, RELEASE, VERSIONS, Site, end, simulated

LAB_EVERY, WINDOW = 600, 8 * 3600  # seconds


def sensor(number, port, window):
    file, tag = PLANT.sensor(f"s{number}", window), f"nsu=urn:site;s=U{number}."
    for column, signal in enumerate(file["inputs"] + file["measurements"][:-1]):
        signal["tag"] = f"{tag}{column}"
    file["measurements"][-1] |= {"write": f"{tag}value", "write_std": f"{tag}std"}
    tags = {"quality_tag": f"{tag}quality", "heartbeat_tag": f"{tag}beat"}
    return file | {"opcua": {"endpoint": f"opc.tcp://127.0.0.1:{port}", "fill_gaps": False} | tags}


def totals(api):
    text = api.get(f"{api.url}/metrics").text
    return {
        name: sum(map(float, re.findall(rf"^softsense_{name}{{.*}} (.*)", text, re.M)))
        for name in ("samples_total", "missed_samples_total", "lab_changes_total")
    }


def post_results(url, count, window, lab, first_second, enough):
    """Each sensor's, once in ten minutes, over half a window late. Always in one order."""
    rng, line = np.random.default_rng(0), Line(url)
    due, every = time.time(), min(LAB_EVERY / count, 4)
    while not enough.wait(max((due := due + every) - time.time(), 0)):
        drawn = int(time.time() - rng.uniform(0.5, 0.95) * window)
        at, value = datetime.fromtimestamp(drawn, UTC).isoformat(), lab[drawn - first_second]
        body = {"measurement": "lab", "value": value, "sampled_at": at}
        line.ask(f"/v1/sensors/s{rng.integers(count)}/lab-results", body)


@contextmanager
def results_coming(*arguments):
    enough = threading.Event()
    (lab := threading.Thread(target=post_results, args=(*arguments, enough))).start()
    try:
        yield
    finally:
        enough.set()
        lab.join()


def processor_time(process):
    return sum(process.cpu_times()[:2])


def run(site, count, seconds, window, *, is_compared):
    port, first_second = free_port(), int(time.time()) - window
    np.save(site.folder / "readings.npy", readings := simulated(window + seconds + 3600))
    site.fill(sensor(0, port, window), count, readings[:, :-1], first_second)
    files = site.files("sensors", [sensor(number, port, window) for number in range(count)])
    server = [Path(__file__).with_name("plant_server.py"), port, "readings.npy", first_second]
    beats = site.enter_context((site.folder / "beats.txt").open("w"))
    plant = subprocess.Popen([sys.executable, *map(str, server)], stdout=beats, cwd=site.folder)
    site.callback(plant.kill)

    found, said = {}, ""
    if is_compared:
        process, _, (_, bare) = site.start(files, store="empty.db")
        end(process)
    process, api, (reading, loading) = site.start(files)
    if is_compared:
        found["history"], said = loading - bare, f", or {bare:.1f} s with no history"
    print(
        f"{count:,} sensors, {site.version}: {reading:.0f} s to read the files; "
        f"ready {loading:.1f} s later{said}",
        flush=True,
    )
    time.sleep(10)
    latencies, memory, lab = [], 0, (api.url, count, window, readings[:, -1], first_second)
    before, began, cpu = totals(api), time.time(), processor_time(process)
    rng, line = np.random.default_rng(0), Line(api.url)
    with results_coming(*lab):
        for due in began + np.sort(rng.uniform(0, seconds, 20 * seconds)):
            time.sleep(max(due - time.time(), 0))
            line.ask(f"/v1/sensors/s{rng.integers(count)}/estimate")
            latencies.append(time.time() - due)  # so that a stall counts for all that it held up
            memory = max(memory, process.memory_info().rss)
            if time.time() > began + seconds:
                break
        ended, cpu = time.time(), processor_time(process) - cpu
    _, missed, results = (now - before[name] for name, now in totals(api).items())
    written = np.loadtxt(site.folder / "beats.txt", ndmin=2)
    written = written[(written[:, 0] > began) & (written[:, 0] < ended)]
    median, slow = 1e3 * np.percentile(latencies, [50, 99])
    due = count * (ended - began)
    found |= {"cpu": 1e6 * cpu / (due - missed), "GB": memory / 1e9, "slow": slow, "missed": missed}
    found["kept up"] = written[:, 1].sum() > 0.98 * due
    print(
        f"    in {ended - began:.0f} s: {missed:,.0f} samples missed, {results:.0f} lab results, "
        f"{written[:, 1].sum() / due:.1%} of the heartbeats written\n"
        f"    {cpu / (ended - began):.2f} cores, or {found['cpu']:.0f} µs a sample; "
        f"{found['GB']:.2f} GB; GET estimate: median {median:.1f} ms, "
        f"99th percentile {slow:.0f} ms",
        flush=True,
    )
    if is_compared:  # a window that a quick start left for its first result is now loaded
        samples, cpu = totals(api)["samples_total"], processor_time(process)
        with results_coming(*lab):
            time.sleep(seconds)
        cpu = processor_time(process) - cpu
        found["settled"] = 1e6 * cpu / (totals(api)["samples_total"] - samples)
        print(
            f"    then, with no GET and results for the same sensors: {found['settled']:.0f} µs",
            flush=True,
        )
    return found


def compare(count, seconds, window=WINDOW):
    found = {}
    for version in VERSIONS:
        with Site(version) as site:
            found[version] = run(site, count, seconds, window, is_compared=len(VERSIONS) > 1)
    if found.keys() >= {RELEASE, NOW}:
        for key, words, target in (
            ("cpu", "processor time for a sample, with clients, just after a start", 0.35),
            ("settled", "processor time for a sample, settled", 0.35),
            ("history", "what history adds to a start", 0.2),
            ("slow", "99th percentile", 0.25),
        ):
            ratio = found[NOW][key] / found[RELEASE][key]
            print(f"Of the release's {words}: {verdict(ratio, target, at_most=True)}")
        if not found[RELEASE]["kept up"]:
            print("The release fell behind and took samples in batches, which flatters its time.")
        print(f"GB: {verdict(found[NOW]['GB'], 1, at_most=True)}", flush=True)


if sys.argv[1:]:
    compare(*map(int, sys.argv[1:]))
else:
    compare(500, 120)
    with Site(NOW) as site:
        missed = run(site, 2000, 600, WINDOW, is_compared=False)["missed"]
        print(f"Missed samples: {verdict(missed, 0, at_most=True)}")
