"""A fitted sensor's part of an HTML report: gains, responses, and what was left out."""

from collections.abc import Iterator, Sequence
from html import escape

import numpy as np

from softsense.common.times import format_duration
from softsense.config.schema import SensorConfig, Signal
from softsense.offline.charts import Chart, Scale
from softsense.offline.effects import Effect, input_effects

_MOST_CURVES, _MOST_LEFT_OUT = 24, 500


def fit_sections(config: SensorConfig) -> Iterator[str]:
    """None for a sensor that was not fitted."""
    if config.fitted is None:
        return
    inputs = {signal.name: signal for signal in config.inputs}
    for name, effects in input_effects(config).items():
        lab = config.measurements[config.labs[name]]
        yield f"<h2>What moves {escape(name)}</h2>"
        if not effects:
            yield "<p>No input does. The sensor follows the lab.</p>"
            continue
        yield (
            "<p>As it was fitted: at the nominal point, with the other inputs held. "
            "The gains go on adapting with each lab result.</p>"
        )
        heading = "input", "nominal", "steady gain, 95 %", "mean delay", "share of the movement"
        yield html_table(
            heading, [_row(e, inputs[e.name], lab, config.sample_time) for e in effects]
        )
        y = Scale.around(_label(lab), *(effect.curve[1] for effect in effects))
        curves = (_curve(effect, inputs[effect.name], y) for effect in effects[:_MOST_CURVES])
        yield f'<div class="row curves">{"".join(curves)}</div>'
    yield "<h2>What the fit left out</h2>"
    left_out = config.fitted.data.left_out
    rows = [(e.start, e.end, e.why, e.signal or "", str(e.results)) for e in left_out]
    if not rows:
        yield "<p>No stop, stuck tag or wild result was found.</p>"
        return
    yield html_table(("from", "until", "why", "signal", "lab results"), rows[:_MOST_LEFT_OUT])
    more = f"There are {len(rows) - _MOST_LEFT_OUT:,} more. " * (len(rows) > _MOST_LEFT_OUT)
    yield f"<p>{more}If you disagree, give identify <code>--include FROM/UNTIL</code>.</p>"


def _label(signal: Signal) -> str:
    return f"{signal.name}, {signal.unit}" if signal.unit else signal.name


def _row(effect: Effect, source: Signal, lab: Signal, step: int) -> tuple[str, ...]:
    gain = f"{effect.gain:.3g} \N{PLUS-MINUS SIGN} {2 * effect.gain_std:.2g}"
    gain += f" {lab.unit} per {source.unit}" * bool(lab.unit and source.unit)
    gain += " (it turns)" if effect.is_curved else "" if effect.is_settled else " (not settled)"
    name = source.name + (f" = {source.formula}" if source.formula else "")
    name += (
        f" ({source.column})" if source.column and not source.column.startswith(source.name) else ""
    )
    delay = format_duration(round(effect.delay) * step)
    return name, f"{source.nominal:.6g} {source.unit}", gain, delay, f"{100 * effect.share:.0f} %"


def html_table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in heading)]
    lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _curve(effect: Effect, source: Signal, y: Scale) -> str:
    chart = Chart(
        f"Response to {source.name}", Scale.around(_label(source), effect.curve[0]), y, 350, 260
    )
    chart.line(np.full(2, source.nominal), np.array([y.low, y.high]), "guide")
    chart.line(*effect.curve, "estimate")
    return f"<figure>{chart.svg()}</figure>"
