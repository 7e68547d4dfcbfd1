from kit.sensors import driven, load
from softsense.cli.simulation.demo import _sped_up


def test_faster_demo_raises_its_alarms_after_as_many_samples(tmp_path):
    sensor = driven({"frozen_after": "10s"})
    sensor["measurements"][0]["frozen_after"] = "20s"
    sensor["measurements"][1]["overdue_after"] = "30s"
    fast = _sped_up(load(tmp_path, sensor), 4)
    times = [signal.frozen_after for signal in fast.sampled] + [fast.measurements[1].overdue_after]
    assert [time / fast.sample_time for time in times] == [10, 20, 30]
