"""The bytes of SQLite that a stored sample takes, beside the first release."""

import time
from datetime import UTC, datetime

from measuring import verdict
from sites import NOW, PLANT, RELEASE, VERSIONS, Site, end

COUNT, AT_ONCE = 86_400, 400
USED = (
    "SELECT (page_count - freelist_count) * page_size "
    "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
)


def used(site):
    with site.journal() as (sql, _):
        return sql.exec_driver_sql(USED).scalar_one()


def bytes_per_sample(site, readings):
    """All that the journal gains in a day, with its checkpoints and its newest, unpacked rows."""
    process, api, _ = site.start(site.files("sensors", [PLANT.sensor("s0", 8 * 3600)]))
    empty, first = used(site), int(time.time()) - COUNT
    samples = [
        {"time": datetime.fromtimestamp(second, UTC).isoformat(), "values": values}
        for second, values in enumerate(PLANT.samples(*readings), first)
    ]
    for at in range(0, COUNT, AT_ONCE):
        api.post("samples", json=samples[at : at + AT_ONCE]).raise_for_status()
    before = None
    while before != (before := used(site)):  # until packing has caught up
        time.sleep(2)
    end(process)
    return (used(site) - empty) / COUNT


readings, found = PLANT.simulate(COUNT), {}
for version in VERSIONS:
    with Site(version) as site:
        found[version] = bytes_per_sample(site, readings)
        print(f"{version}: {found[version]:.0f} bytes a sample")
if found.keys() >= {RELEASE, NOW}:
    print(f"Of the release's: {verdict(found[NOW] / found[RELEASE], 0.5, at_most=True)}")
