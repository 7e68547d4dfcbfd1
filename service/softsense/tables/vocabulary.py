"""The headers that exports give to columns other than signals. All are matched as `bare`."""

import re

TIME = re.compile(
    r"seconds?|(date_?)?time(_?stamp|_?string)?(_?(s|sec|utc))?|date(/time)?|ts|sampled(_at)?"
    r"|sample_?(time|date|date_?time)|zeit(stempel)?|datum|tid|dato|fecha|hora|heure"
)
REPORTED = re.compile(r"(reported|report|received|released|result|entered)_?(at|on|time|date)?")
TAG = re.compile(
    r"measurement|tag_?(name|id)?|var_?name|variable|name|point(_?name)?|item(_?id)?|signal"
    r"|parameter|analysis|analyte|component|test"
)
VALUE = re.compile(r"(var_?|tag_?|num(eric)?_?|ip_trend_)?value|val|result|reading|wert|verdi")
STATUS = re.compile(r"(opc_?|data_?)?(quality|status)(_?code)?|validity|valid|state|questionable")


def is_layout_header(header: str) -> bool:
    return any(words.fullmatch(header) for words in (TIME, REPORTED, TAG, VALUE, STATUS))
