"""An estimator's cautions, as quality and reasons."""

from collections.abc import Iterator

import numpy as np

from softsense.config.schema import SensorConfig, Signal
from softsense.estimation.core.arrays import Flags, Integers
from softsense.estimation.core.interface import Caution, FilterRun
from softsense.sensor.quality import Cause, Grades, Reason

_CODES = {
    int(Caution.USELESS): "input_expired",
    int(Caution.SETTLING): "settling",
    int(Caution.SUSPECT): "input_suspect",
    int(Caution.REPLACED): "input_replaced",
    int(Caution.OUTSIDE): "extrapolating",
    int(Caution.UNCONFIRMED): "unconfirmed",
    int(Caution.COLLAPSED): "particles_collapsed",
}
CAUTION_ALARMS = tuple(_CODES.values())[2:]
_COLLAPSED = (
    "Few particles agreed with {}, so they were drawn anew near it. If this keeps coming, "
    "give more members or more process noise."
)
_USELESS, _REPLACED = int(Caution.USELESS), int(Caution.REPLACED)


def spoken(config: SensorConfig, run: FilterRun, resting: Flags | None) -> Integers | None:
    """Those of the reported samples that are not switched off. None if there are none."""
    if run.cautions is None or not np.count_nonzero(run.cautions):
        return None
    bits = run.cautions & sum(b for b, code in _CODES.items() if code not in config.disabled_alarms)
    return bits if resting is None else bits * ~resting[-len(bits) :, None]


def grades(bits: Integers) -> Grades:
    every = np.bitwise_or.reduce(bits, axis=1)
    return np.where(every & _USELESS, 2, every != 0).astype(np.int8)


def replaced(config: SensorConfig, bits: Integers | None, count: int) -> Flags | None:
    """At the last `count` samples, the inputs whose replacement matters."""
    if config.fitted is None:
        return None
    m = len(config.inputs)
    return np.zeros((count, m), np.bool_) if bits is None else bits[-count:, :m] & _REPLACED != 0


def causes(config: SensorConfig, bits: Integers | None) -> Iterator[Cause]:
    if bits is not None:
        signals, every = config.inputs + config.measurements, np.bitwise_or.reduce(bits, axis=0)
        for bit, code in _CODES.items():
            for at in (every & bit).nonzero()[0].tolist():
                yield code, signals[at].name, bits[:, at] & bit != 0


def reasons(config: SensorConfig, bits: Integers | None, run: FilterRun) -> Iterator[Reason]:
    """For the last sample."""
    if bits is None or config.fitted is None or run.u is None:
        for code, name, _ in causes(config, None if bits is None else bits[-1:]):
            yield Reason(code, name, _COLLAPSED.format(name))
        return
    status = config.fitted.model.inputs.status(run.checkpoint.memory)
    for code, name, _ in causes(config, bits[-1:]):
        signals = config.inputs + config.measurements
        at, signal = next((at, s) for at, s in enumerate(signals) if s.name == name)
        if code == "unconfirmed":
            message = (
                f"The unit has started, and no {name} result has agreed with the estimate yet."
            )
        else:
            numbers = (
                status.read[at],
                status.expected[at],
                float(f"{1.96 * status.std[at]:.2g}"),
                run.u[at],
            )
            message = _message(code, signal, *(f"{n:.4g} {signal.unit}".rstrip() for n in numbers))
        yield Reason(code, name, message)


def _message(code: str, signal: Signal, read: str, expected: str, std: str, used: str) -> str:
    name = signal.name
    if code == "settling":
        return f"{name} is back after being replaced; the estimate is settling."
    if signal.grade:
        return f"{name} is one that has had no lab result yet. The band is wider until it has."
    if signal.formula and code != "extrapolating":
        return f"{name} cannot be calculated, or is outside its range. It is held at {used}."
    return {
        "input_expired": f"{name} is lost, and the other tags say too little about it.",
        "input_suspect": f"{name} reads {read}, but the other tags expect {expected}, give or take "
        f"{std}. Check the instrument. If it is right, reset the sensor's health.",
        "input_replaced": f"{name} is worked out from the other tags, as {used}. "
        "The band is wider for that.",
        "extrapolating": f"{name} has gone where no lab result has been, and is now {used}. "
        "The band is wider until one is drawn here.",
    }[code]
