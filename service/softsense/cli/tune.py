"""`softsense tune`."""

import json
from pathlib import Path

from threadpoolctl import threadpool_limits

from softsense.cli.files import Sources, cut_off, write_bytes, writing
from softsense.cli.process import warn
from softsense.cli.progress import progress_bar
from softsense.common.errors import InputError, counted, listed
from softsense.config.document import parse_document
from softsense.config.loader import load_sensor, sensor_from
from softsense.config.schema import SensorConfig
from softsense.offline.tuning.likelihood import WILD, Evaluator
from softsense.offline.tuning.parameters import TunableParameters
from softsense.offline.tuning.search import Tuned, Verdict, tune

_LIMIT_PARAMETERS = 200


def tune_sensor(
    path: Path, sources: Sources, until: str | None, out: Path, *, open_loop: bool, as_json: bool
) -> None:
    config = load_sensor(path)
    sources.guard("--out", out)
    parameters = TunableParameters(config.path)
    if not 0 < len(parameters.all) <= _LIMIT_PARAMETERS:
        raise InputError(
            f"{config.path}: has {counted(len(parameters.all), 'number')} to tune, but needs 1 to "
            f"{_LIMIT_PARAMETERS}. Each std, each process_std above 0 and each fit: true is one."
        )
    with progress_bar(), threadpool_limits(1):
        recording = cut_off(sources.read(config), until, sources.spelling.zone or config.timezone)
        evaluate = Evaluator(config, recording)
        if not (count := int(evaluate.counts.sum())):
            warn(recording.notes)
            raise InputError(
                f"{sources.data}: has no reading or lab result at which the inputs are known. "
                "Check the columns, the times, and each signal's range."
            )
        tuned = tune(parameters, evaluate, open_loop=open_loop)
    if tuned.after.failed > len(recording.readings) / 2:
        raise InputError(
            f"{config.path}: the computation fails at {tuned.after.failed:,} of the samples, with "
            "any values tried. Start from values at which backtest shows good quality."
        )
    text, notes = parameters.text(tuned.point), recording.notes + _warnings(config, tuned)
    if evaluate.spikes:
        notes.append(
            f"{counted(evaluate.spikes, 'spike')} left out. A range keeps them from the sensor."
        )
    if config.fitted and out.parent.resolve() != config.path.parent.resolve():
        write_bytes(out.parent / config.fitted.path.name, config.fitted.path.read_bytes())
    try:
        sensor_from(parse_document(out, text))
    except InputError as error:  # such as a python model's module, which is looked for beside it
        notes.append(f"It does not load where it was written. {error}")
    if b"\r\n" in config.path.read_bytes().replace(b"\0", b""):
        text = text.replace("\n", "\r\n")
    with writing(out) as file:
        file.write(text)

    warn(notes)
    undetermined = [
        verdict.parameter.label for verdict in tuned.verdicts if verdict.interval is None
    ]
    likelihoods = {"before": -tuned.before.cost, "after": -tuned.after.cost}
    if as_json:
        found = {
            v.parameter.label: {
                "before": v.parameter.start,
                "after": v.value,
                "interval_95": v.interval,
            }
            for v in tuned.verdicts
        }
        summary = {"sensor": config.name, "readings": count, "log_likelihood": likelihoods}
        print(
            json.dumps(summary | {"figures": found, "undetermined": undetermined, "notes": notes})
        )
        return
    print(f"{config.name}: log-likelihood of {counted(count, 'reading')}", end=" ")
    print("from {before:,.1f} to {after:,.1f}\n".format(**likelihoods))
    width = max(len(verdict.parameter.label) for verdict in tuned.verdicts)
    print(f"  {'':{width}}  {'before':>10}  {'after':>10}  95 % interval")
    for v in tuned.verdicts:
        values = f"{v.parameter.start:10.4g}  {v.value:10.4g}"
        print(f"  {v.parameter.label:{width}}  {values}  {_remark(v)}")
    if undetermined:
        print(f"\nThe data do not determine {listed(undetermined)}. Set those from what you know.")
    print(f"\nWrote {out}. The intervals take the model as right: backtest it on other data.")


def _remark(verdict: Verdict) -> str:
    if verdict.interval is not None:
        return "{:.4g} to {:.4g}".format(*verdict.interval)
    if verdict.tied_to:
        return f"not determined: it cannot be told from {listed(verdict.tied_to, most=3)}"
    if verdict.value == verdict.parameter.start:
        return "not determined: left as it was"
    is_bound = verdict.parameter.is_noise and verdict.value < verdict.parameter.start
    return "not determined" + ": at most about this" * is_bound


def _warnings(config: SensorConfig, tuned: Tuned) -> list[str]:
    notes, after = [], tuned.after
    if (
        config.choice.type not in ("kalman", "extended", "fitted")
        or config.choice.gain == "stationary"
    ):
        used = "extended" if config.dynamics else "time-varying"
        notes.append(
            f"The likelihood is the {used} Kalman filter's; the estimator is left as it is."
        )
    if after.wild:
        notes.append(
            f"{counted(after.wild, 'reading')} over {WILD:g} deviations off may distort the "
            "fit. Look for bad readings, or for something that the model lacks."
        )
    if after.failed:
        notes.append(f"The computation still fails at {counted(after.failed, 'sample')}.")
    if not tuned.is_settled:
        notes.append("The search had not come to rest. Tune the result again.")
    return notes
