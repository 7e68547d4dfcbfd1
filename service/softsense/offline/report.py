"""A backtest or a fit as one HTML page, which loads nothing and runs no script."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
from scipy.special import ndtri

from softsense.common.errors import counted
from softsense.common.times import DAY, HOUR, MINUTE, SECOND, format_duration, format_time
from softsense.config.schema import SensorConfig, Signal
from softsense.estimation.core.arrays import Integers, Vector
from softsense.offline.backtest import Backtest
from softsense.offline.charts import Chart, Scale, time_scale
from softsense.offline.fit_report import fit_sections, html_table
from softsense.offline.recording import Recording
from softsense.offline.scores import Z_95, Comparison, Score, format_number
from softsense.sensor.quality import QUALITY_OF_REASON, Quality

_WIDE, _SMALL = (1080, 320), (350, 320)
_MOST_POINTS, _MOST_LAGS = 1500, 20
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1d2329;background:#fff;max-width:1100px;
margin:2em auto;padding:0 1em}h1{margin:0}h2{margin:2em 0 .4em;border-top:1px solid #ccd;
padding-top:1em}figure{margin:1em 0}figcaption,li{color:#4a545e;font-size:14px}
figcaption b{color:#1d2329}.row{display:flex;flex-wrap:wrap;gap:0 1.5em}.row figure{flex:1 1 280px}
.row.curves figure{flex:0 1 340px}
table{border-collapse:collapse}td,th{padding:.25em 1.5em .25em 0;text-align:left;
border-bottom:1px solid #dde}td{font-variant-numeric:tabular-nums}text{font-size:12px;fill:#4a545e}
path{fill:none;stroke-linejoin:round}.grid{stroke:#e4e7ea}.band{fill:#c5dbee}.bad{fill:#d5d5d5}
.uncertain{fill:#fdf0d2}
.estimate{stroke:#135c9c;stroke-width:1.4}.guide{stroke:#777;stroke-dasharray:4 3}
.dot{stroke:#1d2329;stroke-width:4.5;stroke-linecap:round}.miss{stroke:#c2370a;stroke-width:1.8}
.reading{stroke:#555;stroke-width:2;stroke-linecap:round}.bar{stroke:#135c9c;stroke-width:6}
"""


def render_report(
    config: SensorConfig,
    recording: Recording,
    backtest: Backtest,
    comparisons: Mapping[str, Comparison],
    start: int | None,
    notes: Sequence[str],
) -> str:
    page = _Page(config, recording, backtest, start)
    count, grid = len(backtest.quality), recording.grid
    span = " to ".join(page.spell(grid.time(sample)) for sample in (0, count - 1))
    shares = ", ".join(f"{np.mean(backtest.quality == q):.1%} {q.word}" for q in Quality)
    scored = "" if start is None else f" Scored and drawn from {page.spell(start)} on."
    body = [
        f"<h1>Backtest of {escape(config.name)}</h1><p>{escape(config.description)}</p>",
        f"<p>{counted(count, 'sample')} of {format_duration(grid.step)}, {span}.{scored} "
        f"Quality: {shares}.</p>",
        _reasons(backtest, grid.step),
    ]
    signals = {signal.name: signal for signal in config.measurements}
    with np.errstate(all="ignore"):
        for column, name in enumerate(backtest.names):
            body += page.section(signals[name], column, comparisons.get(name))
    return _whole(f"Backtest of {config.name}", [*body, *fit_sections(config)], notes)


def render_fit_report(
    config: SensorConfig, findings: Sequence[str], warnings: Sequence[str], notes: Sequence[str]
) -> str:
    """Of a sensor as `identify` has just written it."""
    body = [
        f"<h1>Fit of {escape(config.name)}</h1>",
        *(f"<p>{escape(line)}</p>" for line in findings),
    ]
    if warnings:
        body += ["<h2>What the data cannot settle</h2>", _list(warnings)]
    return _whole(f"Fit of {config.name}", [*body, *fit_sections(config)], notes)


def time_of(samples: int, step: int) -> str:
    """Rounded, for reading."""
    for unit, word in ((DAY, "days"), (HOUR, "h"), (MINUTE, "min")):
        if samples * step >= 2 * unit:
            return f"{samples * step / unit:.3g} {word}"
    return f"{samples * step / SECOND:.3g} s"


def _reasons(backtest: Backtest, step: int) -> str:
    rows = []
    for reason, samples in backtest.reasons.items():
        code, _, signal = reason.partition(":")
        share, level = f"{samples / len(backtest.quality):.1%}", QUALITY_OF_REASON[code].word
        rows.append((code, signal, level, time_of(samples, step), share))
    return html_table(("why it was not good", "signal", "quality", "time", "share"), rows) * bool(
        rows
    )


def _list(items: Sequence[str]) -> str:
    return "\n".join(["<ul>", *(f"<li>{escape(item)}</li>" for item in items), "</ul>"])


def _whole(title: str, body: Sequence[str], notes: Sequence[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>\n"
        + "\n".join([*body, "<h2>What was read, dropped and assumed</h2>", _list(notes)])
        + "\n</html>\n"
    )


class _Page:
    def __init__(
        self, config: SensorConfig, recording: Recording, backtest: Backtest, start: int | None
    ) -> None:
        self._config, self._recording, self._backtest, self._start = (
            config,
            recording,
            backtest,
            start,
        )
        grid, last = recording.grid, len(backtest.quality) - 1
        self._first = 0 if start is None else min(max(grid.at_or_before(start), 0), last)
        ends = grid.time(self._first), grid.time(last)
        self._time = time_scale(*ends, config.timezone)
        if recording.in_seconds:
            self._time = Scale.around("time, s", np.array(ends) / SECOND)

    def spell(self, time: int) -> str:
        return f"{time / SECOND:.12g} s" if self._recording.in_seconds else format_time(time)

    def section(self, signal: Signal, column: int, found: Comparison | None) -> list[str]:
        label = f"{signal.name}, {signal.unit}" if signal.unit else signal.name
        parts = [f"<h2>{escape(label)}</h2><p>{escape(signal.description)}</p>"]
        if found is None or not len(found.lab):
            lacking = "No lab result was scored." if found else "It has no lab results to score."
            return [*parts, f"<p>{lacking}</p>", self._trend(signal, label, column, None)]
        return [
            *parts,
            self._scores(found.score()),
            self._trend(signal, label, column, found),
            self._errors(found),
            f'<div class="row">{_parity(found)}{_autocorrelation(found)}{_coverage(found)}</div>',
        ]

    def _x(self, times: Integers) -> Vector:
        return times / (SECOND if self._recording.in_seconds else 1)

    def _scores(self, score: Score) -> str:
        fitted = "all results, scored ones too" if self._start is None else "the earlier results"
        errors = {
            "this sensor": score.rmse,
            "holding the last result": score.rmse_hold_last,
            f"static regression with bias update, fitted to {fitted}": score.rmse_static_regression,
        }
        rows = [
            f"<tr><th>{name}</th><td>{'too few results' if e is None else format_number(e)}</td>"
            f"<td>{f'{e / score.rmse:.2f} &times;' if e and score.rmse else ''}</td></tr>"
            for name, e in errors.items()
        ]
        good = ""
        if score.rmse_good is not None and score.count_good < score.count:
            good = (
                f" The {score.count_good:,} drawn while quality was good have an RMSE of "
                f"{format_number(score.rmse_good)}."
            )
        return (
            f"<table><tr><td>on {counted(score.count, 'lab result')}</td><td>RMSE</td>"
            f"<td>against this sensor</td></tr>{''.join(rows)}</table>"
            f"<p>Bias (estimate minus lab): {format_number(score.bias or 0)}. "
            f"Coverage: {100 * (score.coverage_95 or 0):.1f} % are inside the 95 % band.{good}</p>"
        )

    def _trend(self, signal: Signal, label: str, column: int, found: Comparison | None) -> str:
        done, first, grid = self._backtest, self._first, self._recording.grid
        values, reach = done.values[first:, column], Z_95 * done.stds[first:, column]
        starts = np.arange(0, len(values), -(-len(values) // _MOST_POINTS))
        x = self._x(grid.time(first + starts))
        mean = np.add.reduceat(values, starts) / np.diff(starts, append=len(values))
        low, high = (
            np.fmin.reduceat(values - reach, starts),
            np.fmax.reduceat(values + reach, starts),
        )
        shown = found.lab if found else np.zeros(0)
        if not signal.lab:
            shown = self._recording.readings[first + starts, self._config.sampled.index(signal)]
        edges = [
            np.quantile(e[np.isfinite(e)], [0.02, 0.98])
            for e in (low, high)
            if np.isfinite(e).any()
        ]
        y = Scale.around(label, mean, shown, *edges)
        chart = Chart(f"{signal.name}: the estimate and its band", self._time, y, *_WIDE)
        worst = np.maximum.reduceat(done.quality[first:], starts)
        for level in (Quality.UNCERTAIN, Quality.BAD):
            chart.band(x, np.where(worst == level, y.low, np.nan), 0 * x + y.high, level.word)
        chart.band(x, low, high)
        chart.line(x, mean, "estimate")
        if found:
            _results(chart, self._x(found.times), found.lab, found)
        elif not signal.lab:
            chart.dots(x, shown, "reading")
        return _figure(
            chart,
            "Estimate and 95 % band",
            "Each estimate was made with what was known then. Dots are measured values; a cross "
            "is a result outside the band once the lab's own noise is added. "
            "Yellow is uncertain quality, and grey is bad.",
        )

    def _errors(self, found: Comparison) -> str:
        x, reach = self._x(found.times), Z_95 * found.std
        y = Scale.around("estimate minus lab", found.errors, np.median(reach) * np.array([-1, 1]))
        chart, step = Chart("Errors", self._time, y, _WIDE[0], 220), -(-len(x) // _MOST_POINTS)
        chart.band(x[::step], -reach[::step], reach[::step])
        chart.line(x[[0, -1]], np.zeros(2), "guide")
        _results(chart, x, found.errors, found)
        return _figure(chart, "Errors", "A run on one side means that the bias follows too slowly.")


def _figure(chart: Chart, title: str, reading: str) -> str:
    return f"<figure>{chart.svg()}<figcaption><b>{title}.</b> {reading}</figcaption></figure>"


def _results(chart: Chart, x: Vector, y: Vector, found: Comparison) -> None:
    inside = np.abs(found.errors) <= Z_95 * found.std
    chart.dots(x[inside], y[inside], "dot")
    chart.dots(x[~inside], y[~inside], "miss")


def _parity(found: Comparison) -> str:
    x, y = (Scale.around(label, found.lab, found.estimate) for label in ("lab", "estimate"))
    chart, ends = Chart("Parity plot", x, y, *_SMALL), np.array([x.low, x.high])
    chart.line(ends, ends, "guide")
    _results(chart, found.lab, found.estimate, found)
    return _figure(chart, "Parity", "A bend shows what a straight line cannot follow.")


def _autocorrelation(found: Comparison) -> str:
    e = found.errors - found.errors.mean()
    lags = np.arange(1.0, min(_MOST_LAGS, len(e) // 2) + 1)
    shares = np.nan_to_num([e[int(lag) :] @ e[: -int(lag)] / (e @ e) for lag in lags])
    x = Scale(0, _MOST_LAGS + 1, "results apart")
    chart = Chart("Autocorrelation of the errors", x, Scale(-1, 1, "correlation"), *_SMALL)
    chance = np.full(2, Z_95 / np.sqrt(len(e)))
    chart.band(np.array([x.low, x.high]), -chance, chance)
    chart.bars(lags, shares)
    reading = "Bars past the shade, beyond the lab's delay, show something left to model."
    return _figure(chart, "Autocorrelation of the errors", reading)


def _coverage(found: Comparison) -> str:
    claimed = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
    held = np.array([found.coverage(float(ndtri(0.5 + share / 2))) for share in claimed])
    x, y = Scale(0, 100, "the band claims, %"), Scale(0, 100, "it held, %")
    chart = Chart("Band coverage", x, y, *_SMALL)
    chart.line(np.array([0.0, 100]), np.array([0.0, 100]), "guide")
    chart.line(100 * claimed, 100 * held, "estimate")
    return _figure(chart, "Band coverage", "Below the diagonal, the sensor is too sure of itself.")
