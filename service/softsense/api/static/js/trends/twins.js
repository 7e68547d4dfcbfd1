// Which signals are one quantity under several names, such as a state and the lab's measure of it.
// They share a trend, so that results are drawn on the estimate that they correct.

/** A map from each name to all the signals that equal it, itself first. */
export function twinsOf(signals, model) {
  const formulas = new Map();
  const note = (name, row, offset) => {
    const terms = row.flatMap((weight, at) => (weight ? [at, Number(weight.toPrecision(9))] : []));
    const unit = signals.get(name)?.unit;
    if (terms.length) formulas.set(name, JSON.stringify([terms, Number(offset.toFixed(9)), unit]));
  };
  model?.states.forEach((name, at) =>
    note(
      name,
      model.states.map((_, to) => +(to === at)),
      0,
    ),
  );
  model?.outputs.forEach((name, at) => note(name, model.H[at], model.h[at]));
  model?.measurements.forEach((name, at) =>
    note(name, [...model.C[at], ...model.D[at]], model.f[at]),
  );
  const all = [...signals.values()];
  const equals = (a, b) =>
    a !== b && formulas.has(a.name) && formulas.get(a.name) === formulas.get(b.name);
  return new Map(all.map((one) => [one.name, [one, ...all.filter((other) => equals(one, other))]]));
}
