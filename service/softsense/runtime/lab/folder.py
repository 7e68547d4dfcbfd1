"""Lab results from the files that drop into a folder. No file is ever moved or changed."""

import asyncio
import hashlib
import logging
import os
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from softsense.common.errors import InputError
from softsense.common.log_fields import about
from softsense.common.times import DAY
from softsense.config.ids import digest
from softsense.config.schema import LabFolder, SensorConfig
from softsense.offline.lab_files import Filed, LabFile, read_lab_file, with_ids
from softsense.offline.recording import headers_of
from softsense.runtime.lab.results import FOLDER, deliver_result, find_delivered
from softsense.runtime.sensor.clock import now
from softsense.runtime.sensor.errors import ConflictError, UnavailableError
from softsense.runtime.sensor.live import LiveSensor
from softsense.store.database import StoreError
from softsense.tables.parts import TEXT, WORKBOOKS
from softsense.tables.sheet import AbsentError
from softsense.tables.spelling import Spelling

log = logging.getLogger(__name__)

LOOK_SECONDS = 1.0
STILL_SECONDS = 2.0  # for which a file must not have changed
UNFINISHED_SECONDS = 30.0  # the same, if its last line has no end
_LIMIT_MB, _LIMIT_FILES = 20, 100_000
_REMEMBERED = 30 * DAY  # a file that has gone may be dropped again
_PREFIX = "file:"

_Stamp = tuple[int, int]  # when a file was changed, and its size


@dataclass
class _Listing:
    """A folder, looked at once for all the sensors that watch it."""

    ready: dict[str, _Stamp] = field(default_factory=dict)  # oldest first; replaced on a change
    problem: str | None = None
    _path: Path = Path()
    _still: dict[str, tuple[_Stamp, float]] = field(default_factory=dict)  # and from when
    _looked_at: float = -LOOK_SECONDS
    _looking: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def renew(self) -> None:
        async with self._looking:
            if time.monotonic() - self._looked_at < LOOK_SECONDS / 2:
                return
            try:
                ready, self.problem = await asyncio.to_thread(self._look), None
                self.ready = self.ready if ready == self.ready else ready
            except OSError as error:
                self.problem = f"{self._path}: cannot be read: {error.strerror}. Check lab_folder."
            self._looked_at = time.monotonic()

    def _look(self) -> dict[str, _Stamp]:
        """By our own clock, since a share's may be wrong. No file overtakes an older one."""
        still: dict[str, tuple[_Stamp, float]] = {}
        with os.scandir(self._path) as entries:
            for entry in entries:
                if entry.name[0] in ".~" or not entry.name.lower().endswith(TEXT + WORKBOOKS):
                    continue
                if len(still) == _LIMIT_FILES:
                    raise OSError(0, f"it has over {_LIMIT_FILES:,} files; move the old ones away")
                with suppress(FileNotFoundError):
                    if entry.is_file():
                        stamp = entry.stat().st_mtime_ns, entry.stat().st_size
                        old = self._still.get(entry.name)
                        is_same = old is not None and old[0] == stamp
                        still[entry.name] = old if old and is_same else _wait_for(entry, stamp)
        self._still, ready = still, {}
        for name in sorted(still, key=lambda name: (still[name][0][0], name)):
            if still[name][1] > time.monotonic():
                break
            ready[name] = still[name][0]
        return ready

    @property
    def names(self) -> set[str]:
        return set(self._still)


def _wait_for(entry: os.DirEntry[str], stamp: _Stamp) -> tuple[_Stamp, float]:
    is_finished = True
    if entry.name.lower().endswith(TEXT) and stamp[1]:
        with suppress(OSError), Path(entry).open("rb") as file:
            file.seek(max(stamp[1] - 4, 0))
            is_finished = file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))
    return stamp, time.monotonic() + (STILL_SECONDS if is_finished else UNFINISHED_SECONDS)


class FolderWatch:
    """For all the sensors of a service."""

    def __init__(self) -> None:
        self._listings: dict[Path, _Listing] = {}
        self._tasks: dict[LiveSensor, asyncio.Task[None]] = {}

    def watch(self, live: LiveSensor) -> None:
        """Until it stops, or its file no longer names a folder."""
        if live.config.lab_folder and live not in self._tasks:
            self._tasks[live] = asyncio.create_task(self._watch(live))

    async def close(self) -> None:
        """Once the sensors have stopped."""
        tasks = [task for task in self._tasks.values() if task.cancel()]
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _watch(self, live: LiveSensor) -> None:
        reader: _Reader | None = None
        try:
            while (folder := live.config.lab_folder) and not live.is_closing:
                listing = self._listings.setdefault(folder.path, _Listing(_path=folder.path))
                await listing.renew()
                with suppress(StoreError, UnavailableError):  # the next look tries again
                    if live.is_loaded and (reader is None or reader.config is not live.config):
                        live.problems.forget("lab_file")
                        memos = await live.compute(live.journal.memos.starting_with, _PREFIX)
                        reader = _Reader(live, folder, memos)
                    if reader is not None:
                        live.problems.note("lab_file", "", None, listing.problem)
                        if listing.problem is None:
                            await reader.take_news(listing)
                await asyncio.sleep(LOOK_SECONDS)
        finally:
            live.problems.forget("lab_file")
            del self._tasks[live]


class _Reader:
    """One sensor's reading of its folder. A file's memo has its stamp, its digest and its rows."""

    def __init__(self, live: LiveSensor, folder: LabFolder, memos: dict[str, Any]) -> None:
        self.config, self._live, self._folder, self._memos = live.config, live, folder, memos
        self._taken: dict[str, _Stamp] = {}
        self._unread = set[str]()
        # Under other names, a file that was passed over may have results.
        labs = [[*headers_of(s), *s.sample_point] for s in self.config.measurements if s.lab]
        self._labs = digest(labs, *folder.good)
        self._digests = {each["digest"] for each in memos.values() if each["labs"] == self._labs}

    async def take_news(self, listing: _Listing) -> None:
        if (ready := listing.ready) is self._taken:
            return
        live, present = self._live, {_source(name) for name in listing.names}
        unread = set[str]()
        for name, stamp in ready.items():
            memo = self._memos.get(_source(name), {})
            is_done = memo.get("stamp") == [*stamp] and memo.get("labs") == self._labs
            is_done = is_done or self._taken.get(name) == stamp
            if not is_done and not await self._take(name, stamp, memo):
                unread.add(name)
        for name in (self._taken.keys() | self._unread) - listing.names:
            live.problems.note("lab_file", name, None, None)
        old = [s for s, memo in self._memos.items() if memo["at"] < now() - _REMEMBERED]
        if gone := [source for source in old if source not in present][:1000]:
            await live.store(live.journal.memos.forgetting(gone))
            self._memos = {s: memo for s, memo in self._memos.items() if s not in gone}
        self._taken = {n: s for n, s in ready.items() if n not in unread} if unread else ready
        self._unread = unread

    async def _take(self, name: str, stamp: _Stamp, memo: dict[str, Any]) -> bool:
        """Returns whether it could be read."""
        live, path, problems = self._live, self._folder.path / name, list[str]()
        rows, content, read = dict(memo.get("rows", {})), "", LabFile()
        known = self._digests
        if memo.get("digest"):  # a file that is written anew is news, even if it was so before
            known = {memo["digest"]} if memo["labs"] == self._labs else set()
        try:
            content, read = await live.compute(_read, self.config, self._folder, path, stamp, known)
        except AbsentError as error:  # it may be another sensor's
            log.info("%s: passed over %s", self.config.name, error, extra=about("lab_file", name))
        except InputError as error:
            problems.append(str(error))
        except OSError as error:  # as on Windows, while its writer still has it open
            problem = f"{path}: cannot be read: {error.strerror}. Check its permissions."
            live.problems.note("lab_file", name, None, problem)
            return False
        except UnavailableError:
            raise
        except Exception as error:  # a fault of ours must not end the watch
            problems.append(f"{path}: cannot be read: {error!r}. Save it as plain CSV.")
        found = read.rows
        for note in read.notes:
            log.info("%s: %s", self.config.name, _as_keys(note), extra=about("lab_file", name))
        for key, digests, group in await live.compute(_news, found, rows):
            before = len(problems)
            if not group[0].result.id:
                group = await live.compute(with_ids, group, self._said)
            for filed in group:
                try:
                    await deliver_result(live, filed.result, FOLDER, is_void=filed.is_void)
                except (InputError, ConflictError) as error:
                    problems.append(f"{path}:{filed.line}: {error}")
            if len(problems) == before:
                rows[key] = digests
        if found:  # a file that is written over each day must not pile up its old rows
            rows = {key: rows[key] for key in map(_key, found) if key in rows}
        more = f" {len(problems) - 1:,} more of its rows were refused." * (len(problems) > 1)
        problems += map(_as_keys, read.doubts)
        live.problems.note("lab_file", name, None, problems[0] + more if problems else None)
        # One with a problem is read again after a restart or a reload, which may have cured it.
        memo = {
            "at": now(),
            "labs": self._labs,
            "rows": rows,
            "digest": "" if problems else content,
        }
        memo |= {} if problems else {"stamp": [*stamp]}
        await live.store(live.journal.memos.keeping(_source(name), memo))
        self._memos[_source(name)] = memo
        self._digests.add(memo["digest"])
        return True

    def _said(self, id: str) -> tuple[float, bool] | None:
        said = find_delivered(self._live, id)[1]
        return said and (said[0].value, said[1])


def _key(filed: Filed) -> str:
    return filed.result.id or digest(filed.result.measurement, filed.result.sampled_at)


def _news(found: Sequence[Filed], rows: dict[str, str]) -> list[tuple[str, str, list[Filed]]]:
    """The rows of each result or sampling time that differ from `rows`, with key and digest."""
    groups = defaultdict(list)
    for filed in found:
        groups[_key(filed)].append(filed)
    digests = {
        key: digest([(f.result.value, f.result.sampled_at, f.result.std, f.is_void) for f in group])
        for key, group in groups.items()
    }
    return [(key, digests[key], groups[key]) for key in groups if rows.get(key) != digests[key]]


def _source(name: str) -> str:
    return _PREFIX + ascii(name)


def _read(
    config: SensorConfig, folder: LabFolder, path: Path, stamp: _Stamp, known: set[str]
) -> tuple[str, LabFile]:
    """The file's digest; and its results, unless it is empty or a copy of a `known` one."""
    if stamp[1] > _LIMIT_MB << 20:
        raise InputError(f"{path}: is over the limit of {_LIMIT_MB} MB. Split it.")
    sheet = folder.sheet if path.name.lower().endswith(WORKBOOKS) else None
    spelling = Spelling(folder.date_order, folder.decimal, config.timezone, sheet, good=folder.good)
    try:
        content = hashlib.sha256(path.read_bytes()).hexdigest()[:32]
        is_news = stamp[1] and content not in known
        found = (
            read_lab_file(config, path, spelling, use_ids=folder.use_ids) if is_news else LabFile()
        )
        after = path.stat()
    except InputError as error:
        raise type(error)(_as_keys(str(error))) from None
    if (after.st_mtime_ns, after.st_size) != stamp:
        raise UnavailableError(f"{path} is being written.")
    return content, found


def _as_keys(message: str) -> str:
    """A reader's advice names command-line options, for which there are keys here."""
    for key in ("date_order", "decimal", "sheet", "good"):
        message = message.replace(f"--{key.replace('_', '-')}", f"lab_folder.{key}:")
    return (
        message.replace("good:.", "good.")
        .replace("--timezone", "timezone:")
        .replace(", or with --sample-point", "")
    )
