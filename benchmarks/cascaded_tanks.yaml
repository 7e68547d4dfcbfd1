# Two tanks in series, fed by a pump. Both can overflow, and part of what spills from the upper one
# lands in the lower. Levels are in the volts of the lower tank's gauge, which reads 10 at the brim.
# The values are first guesses for `softsense tune`. With no process noise, it fits the open loop.
sample_time: 4s
inputs:
  - {name: pump, unit: V, nominal: 3}
states:                # counted from the start, so that the levels then can be fitted
  - {name: upper_rise, initial_std: 0}
  - {name: lower_rise, initial_std: 0}
parameters:
  - {name: upper_start, value: 5, fit: true}
  - {name: lower_start, value: 5, fit: true}
  - {name: pump_gain, value: 0.05, fit: true}
  - {name: upper_outlet, value: 0.05, fit: true}
  - {name: upper_friction, value: 0.001, fit: true}
  - {name: lower_outlet, value: 0.05, fit: true}
  - {name: lower_friction, value: 0.001, fit: true}
  - {name: area_ratio, value: 1, fit: true}
  - {name: spill_share, value: 0.5, fit: true}
  - {name: gauge_offset, value: 0.1, fit: true}
measurements:
  - {name: level, unit: V, std: 0.1}
model:
  type: equations
  define:
    upper: max(upper_start + upper_rise, 0)
    lower: max(lower_start + lower_rise - gauge_offset, 0)
    down: upper_outlet * sqrt(upper) + upper_friction * upper
    filling: pump_gain * pump - down
    spill: max(filling, 0) * (1 + tanh(10 * (upper - 10))) / 2
    out: lower_outlet * sqrt(lower) + lower_friction * lower
    rising: area_ratio * (down + spill_share * spill) - out
  derivatives:
    upper_rise: filling - spill
    lower_rise: rising - max(rising, 0) * (1 + tanh(10 * (lower_start + lower_rise - 10.2))) / 2
  measure:
    level: min(lower_start + lower_rise, 10)
