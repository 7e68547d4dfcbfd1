"""Lab replay: a late, corrected or withdrawn result is taken at its true sampling time.

The window is a chain of segments, each with the checkpoint at its start. The segment that holds
the result's sample is run again, and so is each after it, from the end of the one before. No
estimator depends on where blocks are cut, so this gives the bits of a run that had it on time.
"""

from collections.abc import Callable, Sequence

from softsense.sensor.screening import ScreeningState
from softsense.sensor.segment_run import SegmentRun
from softsense.sensor.window import Segment


def replayed(
    segments: Sequence[Segment], run: Callable[[Segment, ScreeningState], SegmentRun]
) -> list[Segment]:
    """The same samples with new checkpoints. The last segment is left for the caller to run."""
    new = [segments[0]]
    for following in segments[1:]:
        new.append(following.starting(run(new[-1], following.start.screening).end))
    return new
