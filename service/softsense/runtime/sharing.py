"""Which instance should run which sensor. Each works it out alone; the database settles a tie."""

from collections import Counter

from softsense.store.membership import View


def plan(view: View) -> dict[str, int]:
    """An owner for each sensor that some instance has the file of. As few as possible move.

    A standby gets a sensor only when no other instance can have it, and never takes one that runs.
    """
    owners = dict(view.owners)
    load, fresh = Counter(owners.values()), [i for i in view.instances.values() if i.is_fresh]
    names = sorted({name for instance in fresh for name in instance.sensors})
    for name in sorted(names, key=lambda name: name in owners):  # those with no owner first
        able = [(i.is_standby, load[i.id], i.id) for i in fresh if name in i.sensors]
        is_standby, least, best = min(able)
        if name not in owners or (not is_standby and load[owners[name]] > least + 1):
            load[owners.get(name, 0)] -= 1
            load[best] += 1
            owners[name] = best
    return owners
