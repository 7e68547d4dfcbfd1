"""Prometheus metrics. They are read off the sensors when asked for, and cost nothing between."""

from collections import Counter
from collections.abc import Iterable
from copy import copy
from typing import NamedTuple

from fastapi import APIRouter, Response
from prometheus_client import PROCESS_COLLECTOR, Metric, generate_latest
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4
from prometheus_client.registry import Collector

from softsense import __version__
from softsense.api.requests import TheService
from softsense.common.times import DAY, SECOND
from softsense.runtime.disk_space import DiskWatch
from softsense.runtime.sensor.live import LiveSensor
from softsense.sensor.quality import Reason, quality_of

router = APIRouter(tags=["service"])

_MEANINGS = {
    "build_info": "The version, as a label.",
    "store_writable": "1 unless the last write to the journal failed.",
    "store_free_bytes": "The room on the journal's disk, if that is SQLite's.",
    "store_growth_bytes_per_second": "By which this instance's sensors make the journal grow.",
    "loaded": "1 once the sensor has caught up with its journal.",
    "quality": "0 is good, 1 uncertain and 2 bad.",
    "reason": "A reason for the quality, alarms included; present while it holds.",
    "problem": "Problems with tags, files and the journal; present while they hold.",
    "plant_connected": "1 while the OPC UA session is up.",
    "last_sample_timestamp_seconds": "The time of the latest sample.",
    "samples_total": "Samples taken.",
    "missed_samples_total": "Grid points that had no sample.",
    "lab_changes_total": "Lab results added, corrected and withdrawn.",
    "replay_seconds_total": "Time spent replaying for lab results.",
    "estimate": "The main signal's estimate, and each that is written.",
    "estimate_std": "Its standard deviation.",
    "innovation_nis": "The recent mean square of normalised innovations; 1 is as claimed.",
    "innovation_cusum": "Their cumulative sum.",
    "set_aside": "Readings that the gate has set aside.",
    "lab_last_timestamp_seconds": "When the latest result that is used was drawn.",
    "lab_rmse": "The running error against the lab.",
    "lab_rmse_hold_last": "The same, for holding the last result.",
}


class _Moment(NamedTuple):
    live: LiveSensor
    reasons: tuple[Reason, ...]
    problems: list[Reason]
    is_connected: bool | None


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def get_metrics(service: TheService) -> Response:
    """In Prometheus' text format."""
    moments = [
        _Moment(
            copy(live),
            live.feed.reasons,
            service.problems_of(live),
            service.links.is_connected(live),
        )
        for live in service.sensors.values()
    ]
    metrics = _Metrics(moments, service.disk, is_writable=service.writer.problem is None)
    text = await service.query(lambda: generate_latest(metrics))
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)


class _Metrics(Collector):
    def __init__(self, moments: list[_Moment], disk: DiskWatch, *, is_writable: bool) -> None:
        self._moments = moments
        self._families = {
            name: Metric(
                f"softsense_{name.removesuffix('_total')}",
                meaning,
                "counter" if name.endswith("_total") else "gauge",
            )
            for name, meaning in _MEANINGS.items()
        }
        self._add("build_info", 1, version=__version__)
        self._add("store_writable", is_writable)
        self._add("store_free_bytes", disk.free)
        self._add("store_growth_bytes_per_second", disk.per_day * SECOND / DAY)

    def collect(self) -> Iterable[Metric]:
        for moment in self._moments:
            self._add_status(moment)
            if moment.live.is_loaded and moment.live.sensor.has_samples:
                self._add_innovation_stats(moment.live)
        return [*self._families.values(), *PROCESS_COLLECTOR.collect()]

    def _add(self, name: str, value: float | None, **labels: str) -> None:
        if value is not None:
            self._families[name].add_sample(f"softsense_{name}", labels, float(value))

    def _add_status(self, moment: _Moment) -> None:
        live, sensor = moment.live, moment.live.config.name
        self._add("loaded", live.is_loaded, sensor=sensor)
        self._add("quality", quality_of(moment.reasons), sensor=sensor)
        self._add("plant_connected", moment.is_connected, sensor=sensor)
        for name, reasons in (("reason", moment.reasons), ("problem", moment.problems)):
            for (code, signal), count in Counter((r.code, r.signal) for r in reasons).items():
                self._add(name, count, sensor=sensor, code=code, signal=signal or "")
        for name, count in vars(live.counts).items():
            self._add(f"{name}_total", count, sensor=sensor)

    def _add_innovation_stats(self, live: LiveSensor) -> None:
        config, grid, estimate = live.sensor.config, live.sensor.grid, live.sensor.estimate()
        self._add("last_sample_timestamp_seconds", estimate.time / SECOND, sensor=config.name)
        for at, signal in enumerate(config.estimated):
            if signal.write or at == config.main:
                self._add("estimate", estimate.values[at], sensor=config.name, signal=signal.name)
                self._add("estimate_std", estimate.stds[at], sensor=config.name, signal=signal.name)
        for signal, stats in zip(config.measurements, live.sensor.health(), strict=True):
            last = stats.last_used if signal.lab else None
            for name, value in {
                "innovation_nis": stats.nis,
                "innovation_cusum": stats.cusum,
                "set_aside": stats.set_aside if signal.gate < float("inf") else None,
                "lab_last_timestamp_seconds": None if last is None else grid.time(last) / SECOND,
                "lab_rmse": stats.rmse,
                "lab_rmse_hold_last": stats.rmse_hold_last,
            }.items():
                self._add(name, value, sensor=config.name, signal=signal.name)
