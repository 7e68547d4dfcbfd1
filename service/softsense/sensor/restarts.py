"""The lowered quality after an estimator's start, and after its restart from a failure."""

import numpy as np

from softsense.config.schema import SensorConfig
from softsense.estimation.core.arrays import Flags
from softsense.estimation.core.interface import Fault
from softsense.sensor.quality import Grades, Quality, Reason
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


def quality_after_run(config: SensorConfig, segment: Segment, failed: Flags) -> Grades:
    """Of each of a segment's samples."""
    start, settle, warm_up = segment.start, _settle_samples(config), config.estimator.warm_up
    is_settled = start.sample - start.failed_at > settle and start.sample - start.first >= warm_up
    if is_settled and not np.count_nonzero(failed):
        return segment.quality
    samples = np.arange(start.sample, segment.stop)
    failed_at = np.maximum.accumulate(np.where(failed, samples, start.failed_at))
    settling = (samples - failed_at <= settle) | (samples - start.first < warm_up)
    quality = np.maximum(segment.quality, settling * int(Quality.UNCERTAIN))
    return np.where(failed, int(Quality.BAD), quality).astype(np.int8)


def reasons_before(
    config: SensorConfig, head: SensorCheckpoint, fault: Fault | None
) -> tuple[Reason, ...]:
    """For the sample just before `head`."""
    latest = head.sample - 1
    if head.failed_at == latest:
        return (Reason(_FAILED.code, fault.signal, fault.message) if fault else _FAILED,)
    if latest - head.failed_at <= _settle_samples(config):
        return (_RESTARTED,)
    return (_WARMING,) if latest - head.first < config.estimator.warm_up else ()


def _settle_samples(config: SensorConfig) -> int:
    return max(config.settle_time // config.sample_time, config.estimator.warm_up)
