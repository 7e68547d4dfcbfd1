"""The headers that exports give to columns other than signals. All are matched as `bare`."""

import re


def _time_of(events: str) -> str:
    """Such as `sampled`, `sampled_at`, `sample_time` and `date_sampled`."""
    when = "(date(_?/?_?time)?|time(_?stamp)?)"
    return rf"({events})(ed|d|ing|ion)?_?(at|on|{when})|({events})e?d|{when}_?(of_)?({events})e?d?"


SAMPLED = re.compile(_time_of("sample?|collect|draw|drawn") + "|drawn|taken")
REPORTED = re.compile(_time_of("report|release|result|complete?|approve?|authori[sz]e?|enter"))
TIME = re.compile(
    r"seconds?|(date_?)?time(_?stamp|_?string)?(_?(s|sec|utc))?|date(/time)?|ts"
    rf"|zeit(stempel)?|datum|tid|dato|fecha|hora|heure|{SAMPLED.pattern}"
)
TAG = re.compile(
    r"measurement|tag_?(name|id)?|var_?name|variable|name|point(_?name)?|item(_?id)?|signal"
    r"|parameter|analysis|analyte|component|test"
)
VALUE = re.compile(r"(var_?|tag_?|num(eric)?_?|ip_trend_)?value|val|result|reading|wert|verdi")
STATUS = re.compile(r"(opc_?|data_?)?(quality|status)(_?code)?|validity|valid|state|questionable")
ID = re.compile(r"((sample|result|lims|lab)_?)?id|(sample|lims)_?(no\.?|nr\.?|number)")
KIND = re.compile(r"units?|uom|sampl(e|ing)_?(point|location)|location|stream")


def is_layout_header(header: str) -> bool:
    return any(words.fullmatch(header) for words in (TIME, REPORTED, TAG, VALUE, STATUS))
