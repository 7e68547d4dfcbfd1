import re

import pytest

from kit.dcs import tag
from kit.labs import lab_only
from kit.sensors import load, walk
from softsense.common.errors import InputError

OPCUA = {"endpoint": "opc.tcp://127.0.0.1:4840"}
TAGS = {"value": tag("V"), "trigger": tag("T"), "time": tag("W")}
ANALYSER = {"tag": tag("A"), "delay": "20min"}


def typed(**changes):
    keys = {key: value for key, value in (TAGS | changes).items() if value is not None}
    return lab_only({"lab_tags": keys}, opcua=OPCUA)


def analysed(**changes):
    return lab_only({"analyser": ANALYSER | changes}, opcua=OPCUA)


@pytest.mark.parametrize(
    ("sensor", "words"),
    [
        (typed(time=None), "or button, a tag that marks it"),
        (typed(trigger=None), "the tag that is raised"),
        (typed(button=tag("B")), "lab_tags.time cannot go with button"),
        (typed(time_format="minute_ago"), "minutes_ago"),
        (typed(acknowlege=tag("K")), "Did you mean acknowledge?"),
        (typed(acknowledge=tag("T")), "acknowledge is the tag from which lab is read"),
        (typed(trigger=tag("V")), "trigger is the same tag as value"),
        (typed(value="AI101.LAB"), "is not an OPC UA node id"),
        (typed(max_delay=0), "max_delay is 0"),
        (analysed(delay="soon"), "is not a duration"),
        (analysed(delay="1d"), "Lengthen estimator.window"),
        (analysed(trigger=tag("A")), "trigger is the same tag as tag"),
        (lab_only({"lab_tags": TAGS}), "has no opcua section"),
        (lab_only({"tag": tag("A")}, opcua=OPCUA), "use lab_tags or analyser"),
        (lab_only({"analyser": ANALYSER, "lab": False}, opcua=OPCUA), "Set lab: true"),
        (lab_only({"lab": False}, lab_folder="lims"), "has no measurement to feed"),
        (walk(lab_folder={"decimal": "comma"}), "the folder into which"),
        (walk(lab_folder={"path": "lims", "date_order": "dym"}), "dmy"),
        (walk(lab_folder="D:\temp"), "Put a Windows path in single quotes"),
    ],
)
def test_fault_names_its_line_and_the_fix(tmp_path, sensor, words):
    with pytest.raises(InputError, match=rf"walk\.yaml:\d+: .*{re.escape(words)}"):
        load(tmp_path, sensor)
