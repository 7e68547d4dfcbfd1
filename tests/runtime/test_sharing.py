from collections import Counter

import numpy as np
import pytest

from softsense.runtime.sharing import plan
from softsense.store.membership import Instance, View

NAMES = frozenset("abcdefg")


def instance(id, sensors=NAMES, is_standby=False, is_fresh=True):
    return Instance(id, "", "", frozenset(sensors), is_standby, is_fresh)


def planned(owners, *instances):
    return plan(View({each.id: each for each in instances}, owners))


@pytest.mark.parametrize("seed", range(20))
def test_shares_come_out_even_and_then_stand(seed):
    rng = np.random.default_rng(seed)
    instances = [instance(id) for id in range(1, rng.integers(2, 6))]
    owners = {name: int(rng.integers(1, len(instances) + 1)) for name in "abcde"}
    for _ in range(3):
        owners = planned(owners, *instances)
    loads = [Counter(owners.values())[each.id] for each in instances]
    assert (sum(loads), max(loads) - min(loads) <= 1) == (7, True)
    assert planned(owners, *instances) == owners


def test_standby_gets_only_what_no_other_can_have():
    main, standby = instance(1, "abc"), instance(2, "abcd", is_standby=True)
    assert planned({}, main, standby) == {"a": 1, "b": 1, "c": 1, "d": 2}
    assert planned({}, instance(1, "abc", is_fresh=False), standby) == dict.fromkeys("abcd", 2)
