"""Lab replay: a late, corrected or withdrawn result is taken at its true sampling time.

The window is a chain of segments, each with the checkpoint at its start. The segment that holds
the result's sample is run again, and so is each after it, from the end of the one before. No
estimator depends on where blocks are cut, so this gives the bits of a run that had it on time.
"""

from collections.abc import Callable, Sequence

from softsense.sensor.screening import ScreeningState
from softsense.sensor.segment_run import SegmentRun
from softsense.sensor.window import Segment, SensorCheckpoint


def replayed(
    segments: Sequence[Segment],
    first: int,
    bookmark: SensorCheckpoint | None,
    run: Callable[[Segment, ScreeningState], SegmentRun],
) -> tuple[list[Segment], Segment, SensorCheckpoint]:
    """The segments with new checkpoints, after a change at sample `first` of the first one.

    Also returns the last stretch, which the caller is to run, and a bookmark for the next replay.
    That is a checkpoint just before `first`. Results mostly come in order, so it spares the next
    one from going over this segment's earlier results again. Its screening state is not kept up.
    """
    segment = segments[0]
    if bookmark is None or not segment.start.sample < bookmark.sample <= first:
        bookmark = segment.start
    if bookmark.sample < first:
        bookmark = run(segment.part(bookmark, first), bookmark.screening).end
    new, rest = [segment], segment.part(bookmark, segment.stop)
    for following in segments[1:]:
        new.append(rest := following.starting(run(rest, following.start.screening).end))
    return new, rest, bookmark
