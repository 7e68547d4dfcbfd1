import numpy as np

from kit.dcs import tag
from kit.labs import lab_only, oracle_x
from kit.recordings import answer, invoke, read_table, write_table
from kit.sensors import at, write

OPCUA = {"endpoint": "opc.tcp://127.0.0.1:4840"}
ANALYSER = {"analyser": {"tag": tag("AT101.PV"), "delay": "3s"}}


def test_backtest_takes_each_change_when_it_shows_as_drawn_a_delay_before(tmp_path):
    held = [7] * 5 + [2, 2, np.nan, 2] + [4] * 3
    columns = {"time": [at(second) for second in range(12)], "AT101.PV": held}
    sensor, out = write(tmp_path, lab_only(ANALYSER, opcua=OPCUA)), tmp_path / "out.csv"
    answer("backtest", sensor, write_table(tmp_path / "data.csv", **columns), "--out", out)
    for sample, found in enumerate(read_table(out)):
        known = [(shown - 3, value) for shown, value in ((5, 2), (9, 4)) if shown <= sample]
        assert (found["x"], found["x_std"]) == oracle_x(sample, known)
    assert sample == 11


def test_simulated_history_holds_each_value_from_a_delay_after_its_drawing(tmp_path):
    def exported(lab):
        sensor, out = write(tmp_path, lab_only(lab, opcua=OPCUA)), tmp_path / "out.csv"
        result = invoke("simulate", sensor, "--export", out, "--duration", 300, "--seed", 1)
        assert result.exit_code == 0
        return read_table(out)["lab"]

    drawn, held = exported({}), exported(ANALYSER)
    expected = np.full(300, np.nan)
    for row in np.flatnonzero(~np.isnan(drawn)):
        expected[row + 3 :] = drawn[row]
    assert len(set(expected[150:])) > 1
    np.testing.assert_array_equal(held, expected)
