"""A challenger that comes to stand alone keeps the history that it ran on."""

from dataclasses import replace
from typing import Any

import numpy as np
from sqlalchemy import Connection, Table, func, literal, select

from softsense.common.times import LAST_TIME
from softsense.store.database import Held
from softsense.store.sample_log import enter_layout, layouts_of
from softsense.store.sample_table import COLUMNS, SampleTable
from softsense.store.schema import checkpoints, health_resets, lab_changes, lab_results, samples
from softsense.store.schema import sample_blocks as blocks

_PAGE = 8192  # samples


def inherit(connection: Connection, heir: int, source: int) -> None:
    """Copy what it lacks. Doing so again adds nothing."""

    def copy(table: Table, key: str, *chosen: Any, **changed: int) -> None:
        new = {"sensor": heir} | changed
        names = [name for name in table.c.keys() if name != "number"]  # noqa: SIM118
        own = table.alias()
        has = select(own).where(own.c.sensor == heir, own.c[key] == table.c[key]).exists()
        rows = select(*(literal(new[n]) if n in new else table.c[n] for n in names))
        rows = rows.where(table.c.sensor == source, ~has, *chosen).order_by(*table.primary_key)
        connection.execute(table.insert().from_select(names, rows))

    known, theirs = layouts_of(connection, heir), layouts_of(connection, source)
    ids = {
        id: enter_layout(connection, heir, replace(layout, imported=True), known)
        for id, layout in theirs.items()
    }
    first = select(func.min(samples.c.time)).where(samples.c.sensor == heir).scalar_subquery()
    is_early = blocks.c.last < func.coalesce(first, LAST_TIME)
    early = select(func.max(blocks.c.last)).where(blocks.c.sensor == source, is_early)
    copied = connection.scalar(early)
    copied = -LAST_TIME if copied is None else copied
    for id, mine in ids.items():  # what lies before its own samples needs no unpacking
        copy(blocks, "first", blocks.c.layout == id, blocks.c.last <= copied, layout=mine)
        copy(samples, "time", samples.c.layout == id, samples.c.time <= copied, layout=mine)
    held = Held(connection, "")
    own = SampleTable(held, heir, known.__getitem__, _PAGE)
    for batch in SampleTable(held, source, theirs.__getitem__, _PAGE).pages(
        copied + 1, LAST_TIME, COLUMNS
    ):
        for has in own.pages(int(batch.times[0]), int(batch.times[-1]), ()):
            batch = batch.take(~np.isin(batch.times, has.times))
        if len(batch.times):
            for write in own.overwriting(replace(batch, layout=ids[batch.layout])):
                write.run(connection)
    copy(lab_results, "id")
    copy(lab_changes, "id")
    copy(health_resets, "after")
    connection.execute(
        checkpoints.delete().where(checkpoints.c.sensor == heir, checkpoints.c.time > first)
    )
    copy(checkpoints, "time", checkpoints.c.time <= first)  # what stands for a trimmed history
