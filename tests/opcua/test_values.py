import math

import pytest
from asyncua import ua

from softsense.opcua.values import held_as, reading_of


@pytest.mark.parametrize(
    ("raw", "status", "value", "problem"),
    [
        (1.5, "GoodLocalOverride", 1.5, None),
        (1.5, None, 1.5, None),
        (True, "Good", 1, None),
        (-7, "Good", -7, None),
        (" 2.5e1 ", "Good", 25, None),
        (1.5, "UncertainLastUsableValue", 1.5, "UncertainLastUsableValue"),
        (1.5, "BadSensorFailure", math.nan, "BadSensorFailure"),
        ([1.0], "Good", math.nan, "it is an array; end the tag with an element, such as [0]"),
        *(
            (raw, "Good", math.nan, "its value is not a finite number")
            for raw in (math.inf, math.nan, "open", "1_0", None, b"1")
        ),
    ],
)
def test_value_is_judged_by_its_severity_and_its_kind(raw, status, value, problem):
    reading = reading_of(ua.DataValue(ua.Variant(raw), status and ua.StatusCode(status)))
    assert (reading.value, reading.problem) == (pytest.approx(value, nan_ok=True), problem)


@pytest.mark.parametrize(
    ("kind", "last"), [("Boolean", 1), ("Byte", 255), ("Int16", 32767), ("Float", 2**24 - 1)]
)
def test_heartbeat_wraps_within_its_type(kind, last):
    counts = [held_as(n, ua.VariantType[kind], wraps=True) for n in (last, last + 1)]
    assert counts == [last, 0]


@pytest.mark.parametrize(
    ("value", "kind"),
    [(math.nan, "Double"), (1e39, "Float"), (-1, "UInt16"), (192, "SByte"), (1, "DateTime")],
)
def test_value_that_a_node_cannot_hold_is_refused(value, kind):
    with pytest.raises(ValueError, match=f"{kind}|finite"):
        held_as(value, ua.VariantType[kind])
