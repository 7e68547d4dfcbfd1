"""Samples that are pushed to a sensor: all of a request, or none."""

from collections.abc import Mapping, Sequence

import numpy as np

from softsense.common.errors import InputError, quoted, suggestion
from softsense.common.grades import grade_code
from softsense.common.times import format_time, parse_time
from softsense.config.schema import Signal
from softsense.estimation.core.arrays import Flags, Integers, Matrix
from softsense.runtime.sensor.clock import now, refuse_future
from softsense.runtime.sensor.errors import ConflictError
from softsense.runtime.sensor.feed import Publication
from softsense.runtime.sensor.live import LiveSensor

Pushed = tuple[str, Mapping[str, float | str | None]]  # the time, and the values by name


async def push_samples(live: LiveSensor, samples: Sequence[Pushed]) -> Publication | None:
    """Take the new samples, in any order, and pass over those that the sensor already has."""
    live.refuse_if_challenger()
    async with live.turn():
        if live.config.is_polled:
            raise ConflictError(
                f"{live.config.name} polls its samples over OPC UA. "
                "To push them, remove the opcua section from its sensor file."
            )
        signals = live.recorded.signals
        times, readings = await live.compute(_new_samples, live, signals, samples)
        if not len(times):
            return live.feed.latest
        return await live.sampling.take(times, signals, readings, now())


def _new_samples(
    live: LiveSensor, signals: Sequence[Signal], samples: Sequence[Pushed]
) -> tuple[Integers, Matrix]:
    times, readings = _as_arrays(live, signals, samples)
    order = np.argsort(times, kind="stable")
    grid = live.sensor.grid_for(int(times.min()))
    times, readings = grid.time(grid.nearest(times[order])), readings[order]

    repeat = np.diff(times, prepend=times[0] - 1) == 0
    clash = repeat & _differs(readings, np.roll(readings, 1, axis=0))
    if clash.any():
        raise ConflictError(
            f"Two samples with different values belong to {format_time(int(times[clash][0]))}. "
            "Send one sample for each sample_time."
        )
    times, readings = times[~repeat], readings[~repeat]

    past = times <= grid.time(live.sensor.latest)
    if past.any():
        clash = _differs(
            readings[past, : len(live.config.sampled)], live.journal.samples.at(times[past])
        )
        if clash.any():
            raise ConflictError(
                f"The values for {format_time(int(times[past][clash][0]))} are not those that the "
                "sensor has kept for that time, and the past cannot change. "
                f"Send times after {format_time(grid.time(live.sensor.latest))}."
            )
    return times[~past], readings[~past]


def _as_arrays(
    live: LiveSensor, signals: Sequence[Signal], samples: Sequence[Pushed]
) -> tuple[Integers, Matrix]:
    """A signal that an earlier version of the file read is passed over: its sender cannot know
    when a new model takes over."""
    config, columns = live.config, {signal.name: column for column, signal in enumerate(signals)}
    times = np.empty(len(samples), dtype=np.int64)
    readings = np.full((len(samples), len(columns)), np.nan)
    for row, (time, values) in enumerate(samples):
        place = f"[{row}]." if len(samples) > 1 else ""
        try:
            moment = times[row] = parse_time(time, config.timezone)
        except InputError as error:
            raise InputError(f"{place}time: {error}") from None
        refuse_future(moment, f"{place}time")
        for name, value in values.items():
            if name in config.labs:
                raise InputError(f"{place}values: {name} is from the lab. Post it to lab-results.")
            if name not in columns and any(name == signal.name for signal in config.inputs):
                raise InputError(f"{place}values: {name} is calculated. Leave it out.")
            if name not in columns:
                if any(name in layout.sampled for layout in live.journal.samples.layouts.values()):
                    continue
                raise InputError(
                    f"{place}values: {quoted(name)} is not an input or an online measurement. "
                    + suggestion(name, columns)
                )
            if isinstance(value, str):
                if not signals[columns[name]].grade:
                    raise InputError(f"{place}values.{name}: Input should be a valid number.")
                value = grade_code(value)
            if value is not None:
                readings[row, columns[name]] = value
    return times, readings


def _differs(these: Matrix, those: Matrix) -> Flags:
    same = (these == those) | (np.isnan(these) & np.isnan(those))
    return np.asarray(~same.all(axis=1))
