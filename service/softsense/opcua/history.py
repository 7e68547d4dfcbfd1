"""The server's own record of tags, for the time that polling missed."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from asyncua import ua

from softsense.config.tags import Tag
from softsense.opcua.session import Session
from softsense.opcua.values import Reading, reading_of

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_PAGE, _MOST_VALUES = 5000, 200_000  # of one tag


@dataclass(frozen=True, slots=True)
class Logged:
    time: int  # by our clock
    reading: Reading


async def read_history(
    session: Session, tags: Sequence[Tag], start: int, end: int, now: int
) -> dict[Tag, list[Logged]]:
    """Oldest first. A tag that the server keeps no history of is left out."""
    found: dict[Tag, list[Logged]] = {}
    clock = (await session.read_standard(ua.ObjectIds.Server_ServerStatus_CurrentTime)).Value
    ahead = _micro(clock.Value) - now if clock and isinstance(clock.Value, datetime) else 0
    details = ua.ReadRawModifiedDetails(
        IsReadModified=False,
        StartTime=_EPOCH + (start + ahead) * _MICROSECOND,
        EndTime=_EPOCH + (end + ahead) * _MICROSECOND,
        NumValuesPerNode=ua.UInt32(_PAGE),
        ReturnBounds=False,
    )
    for tag, place in (await session.resolve(tags)).items():
        asked = ua.HistoryReadValueId(NodeId=place.node)
        values: list[Logged] = []
        request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Both, False, [asked])
        for _ in range(_MOST_VALUES // _PAGE):
            try:
                (result,) = await session.client.uaclient.history_read(request)
            except ua.UaStatusCodeError:
                return found  # as a rule, the server has no such service
            for data in getattr(result.HistoryData, "DataValues", None) or ():
                if (stamp := data.SourceTimestamp or data.ServerTimestamp) is not None:
                    values.append(Logged(_micro(stamp) - ahead, reading_of(data, place.element)))
            asked.ContinuationPoint = result.ContinuationPoint
            if result.StatusCode.is_bad():
                break
            if not result.ContinuationPoint:
                found[tag] = sorted(values, key=lambda logged: logged.time)
                break
        else:  # so fast a log is not worth waiting for, and a part of it would mislead
            request.ReleaseContinuationPoints = True
            await session.client.uaclient.history_read(request)
    return found


def _micro(moment: datetime) -> int:
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MICROSECOND
