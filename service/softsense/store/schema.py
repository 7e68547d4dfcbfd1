"""The journal's tables. Times are microseconds since the epoch, in UTC.

Users keep these files for years: any change here needs a new `FORMAT_VERSION` and a migration.
"""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    DateTime,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    SmallInteger,
    Table,
    Text,
    bindparam,
    false,
    select,
)

FORMAT_VERSION = 5

metadata = MetaData()

journal_format = Table(
    "softsense_format",
    metadata,
    Column("version", Integer, nullable=False),
    Column("probes", BigInteger, nullable=False),  # counted up to prove the store writable
)

sensors = Table(
    "sensors",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("sequence_limit", BigInteger, nullable=False),  # no greater one has been published
    # A row CHALLENGER/CHAMPION holds the checkpoints that one made of this other one's history.
    Column("source", Integer),
)

sensor_versions = Table(
    "sensor_versions",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("sensor", Integer, nullable=False, index=True),
    Column("taken_up_at", BigInteger, nullable=False),
    Column("after", BigInteger),  # the time of the sample that was the latest
    Column("text", Text, nullable=False),  # of the sensor file, with no password
    Column("text_id", Text, nullable=False),
    Column("model_id", Text, nullable=False),
    Column("estimate_id", Text, nullable=False),
    Column("summary", Text, nullable=False),  # a `Summary`, as JSON
    Column("is_ramping", Boolean, nullable=False),  # the written values have yet to follow it
)

# What the packed numbers of a sample mean, so that a sensor file can change under its history.
layouts = Table(
    "layouts",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("sensor", Integer, nullable=False, index=True),
    Column("definition", Text, nullable=False),  # a `Layout`, as JSON
)

samples = Table(
    "samples",
    metadata,
    Column("sensor", Integer, primary_key=True),
    Column("time", BigInteger, primary_key=True),
    Column("layout", Integer, nullable=False),
    Column("arrived_at", BigInteger, nullable=False),
    Column("readings", LargeBinary, nullable=False),  # little-endian doubles; NaN is missing
    Column("published", LargeBinary, nullable=False),  # the values, then their deviations
    Column("quality", SmallInteger, nullable=False),  # 0 good, 1 uncertain, 2 bad
    Column("reasons", Text),  # `code` or `code:signal`, with spaces between; null if there are none
    sqlite_with_rowid=False,
)

# Older samples of one layout. `compression` says how the columns are packed.
sample_blocks = Table(
    "sample_blocks",
    metadata,
    Column("sensor", Integer, primary_key=True),
    Column("first", BigInteger, primary_key=True),  # these two are times
    Column("last", BigInteger, nullable=False),
    Column("count", Integer, nullable=False),
    Column("layout", Integer, nullable=False),
    Column("times", LargeBinary, nullable=False),
    Column("arrived_at", LargeBinary, nullable=False),  # less the sample's time
    Column("quality", LargeBinary, nullable=False),
    Column("reasons", LargeBinary, nullable=False),  # with commas between samples, deflated
    Column("readings", LargeBinary, nullable=False),
    Column("published", LargeBinary, nullable=False),
)

lab_results = Table(
    "lab_results",
    metadata,
    Column("sensor", Integer, primary_key=True),
    Column("id", Text().with_variant(Text(collation="C"), "postgresql"), primary_key=True),
    Column("measurement", Text, nullable=False),
    Column("value", Double, nullable=False),
    Column("sampled_at", BigInteger, nullable=False),
    Column("std", Double),
    Column("standing", Text, nullable=False),  # counts, too_old or withdrawn
    Column("overrule_gate", Boolean, nullable=False, server_default=false()),
    Column("verdict", Text),  # set_aside or unused, if the engine passed it over
    Index("lab_results_by_time", "sensor", "sampled_at"),
)

lab_changes = Table(
    "lab_changes",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("sensor", Integer, nullable=False),
    Column("id", Text, nullable=False),
    Column("action", Text, nullable=False),  # added, corrected or withdrawn
    Column("changed_at", BigInteger, nullable=False),
    Column("changed_by", Text, nullable=False),
    Column("measurement", Text, nullable=False),
    Column("value", Double, nullable=False),
    Column("sampled_at", BigInteger, nullable=False),
    Column("std", Double),
    Column("overrule_gate", Boolean, nullable=False, server_default=false()),
    Index("lab_changes_by_result", "sensor", "id"),
)

# What a lab route has seen of its tags, or of one file.
lab_memos = Table(
    "lab_memos",
    metadata,
    Column("sensor", Integer, primary_key=True),
    Column("source", Text, primary_key=True),
    Column("memo", Text, nullable=False),  # JSON
)

health_resets = Table(
    "health_resets",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("sensor", Integer, nullable=False, index=True),
    Column("after", BigInteger, nullable=False),  # the time of the sample that was the latest
    Column("reset_at", BigInteger, nullable=False),
    Column("reset_by", Text, nullable=False),
)

# Shortcuts for a restart, which can be worked out again from the samples and the lab results. But
# one that is not later than a sensor's first sample stands for the history that retention removed.
checkpoints = Table(
    "checkpoints",
    metadata,
    Column("sensor", Integer, primary_key=True),
    Column("time", BigInteger, primary_key=True),
    Column("sample", BigInteger, nullable=False),
    Column("checkpoint_id", Text, nullable=False),
    Column("arrays", LargeBinary, nullable=False),  # an .npz archive
)


# The checkpoints that rest on the history `of` a sensor: its own and its challengers'.
_OF = bindparam("of", type_=Integer)
OF_HISTORY = checkpoints.c.sensor.in_(
    select(sensors.c.id).where((sensors.c.id == _OF) | (sensors.c.source == _OF))
)
DROP_REVISED = checkpoints.delete().where(OF_HISTORY, checkpoints.c.time > bindparam("after"))


# On PostgreSQL only. These describe the running instances, and hold nothing that must last.
sharing = MetaData()

instances = Table(
    "instances",
    sharing,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("address", Text, nullable=False),
    Column("secret", Text, nullable=False),
    Column("sensors", Text, nullable=False),  # JSON: an `Offer` for each name
    Column("reloads", Integer, nullable=False),
    Column("is_standby", Boolean, nullable=False),
    Column("seen_at", DateTime(timezone=True), nullable=False),
)

owners = Table(
    "owners",
    sharing,
    Column("sensor", Text, primary_key=True),
    Column("instance", ForeignKey(instances.c.id, ondelete="CASCADE"), nullable=False, index=True),
)
