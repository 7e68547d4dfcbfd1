"""The lowered quality after an estimator's start, and at and after a failure."""

from collections.abc import Iterator

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Matrix
from softsense.estimation.core.interface import FilterRun
from softsense.estimation.core.jit import jit
from softsense.sensor.quality import QUALITY_OF_REASON, Cause, Grades, Reason
from softsense.sensor.window import Segment, SensorCheckpoint

_FAILED = Reason(
    "computation_failed",
    None,
    "The estimator overflowed or lost its precision. "
    "Look for a wild reading, or an unstable state that no reading sees.",
)
_RESTARTED = Reason("settling", None, "The estimator is recovering from a failed computation.")
_WARMING = Reason(
    "settling", None, "The band is too narrow until what was guessed at the start has faded."
)


def quality_after_run(config: SensorConfig, segment: Segment, run: FilterRun) -> Grades:
    """Of each of a segment's samples."""
    start, settle, warm_up = segment.start, _settle_samples(config), config.warm_up
    is_settled = start.sample - start.failed_at > settle and start.sample - start.first >= warm_up
    if _is_finite(run.values, run.stds) and is_settled and not np.count_nonzero(run.failed):
        return segment.quality
    quality = segment.quality.copy()
    for code, _, is_so in causes_after_run(config, segment, run):
        quality[is_so] = np.maximum(quality[is_so], int(QUALITY_OF_REASON[code]))
    return quality


def causes_after_run(config: SensorConfig, segment: Segment, run: FilterRun) -> Iterator[Cause]:
    start, failed = segment.start, run.failed
    samples = np.arange(start.sample, segment.stop)
    failed_at = np.maximum.accumulate(np.where(failed, samples, start.failed_at))
    is_warming = samples - start.first < config.warm_up
    yield (
        "settling",
        None,
        ~failed & ((samples - failed_at <= _settle_samples(config)) | is_warming),
    )
    yield _FAILED.code, None, failed
    overflows = ~(np.isfinite(run.values) & np.isfinite(run.stds)) & ~failed[:, None]
    for at in np.flatnonzero(overflows.any(axis=0)).tolist():
        yield _FAILED.code, config.estimated[at].name, overflows[:, at]


def reasons_before(
    config: SensorConfig, head: SensorCheckpoint, run: FilterRun
) -> Iterator[Reason]:
    """For the sample just before `head`, with which `run` ends."""
    latest, fault = head.sample - 1, run.fault
    if head.failed_at == latest:
        yield Reason(_FAILED.code, fault.signal, fault.message) if fault else _FAILED
        return
    if latest - head.failed_at <= _settle_samples(config):
        yield _RESTARTED
    elif latest - head.first < config.warm_up:
        yield _WARMING
    if not _is_finite(run.values, run.stds):
        for at in np.flatnonzero(~(np.isfinite(run.values[-1]) & np.isfinite(run.stds[-1]))):
            name = config.estimated[at].name
            yield Reason(_FAILED.code, name, f"{name} has overflowed. Look for a wild reading.")


@jit()
def _is_finite(values: Matrix, stds: Matrix) -> bool:
    """Compiled, since it is asked at every sample."""
    return bool(np.isfinite(values).all() and np.isfinite(stds).all())


def _settle_samples(config: SensorConfig) -> int:
    return max(config.settle_time // config.sample_time, config.estimator.warm_up)
