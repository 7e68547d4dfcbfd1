# A heated tank that overflows into a mixing tank, whose heat loss changes. The plant is
# `softsense simulate heater_mixer`. The sizes of the tanks are chosen for the example.
version: 1
description: The mixing tank's heat-loss factor
sample_time: 5s

opcua:
  endpoint: opc.tcp://127.0.0.1:4840
  quality_tag: nsu=urn:plant;s=SS501.Quality
  heartbeat_tag: nsu=urn:plant;s=SS501.Heartbeat

inputs:
  - {name: heater, unit: "%", nominal: 50, range: [0, 100], tag: "nsu=urn:plant;s=JC501.OP"}
  - {name: valve, unit: "%", nominal: 50, range: [0, 100], tag: "nsu=urn:plant;s=FC502.OP"}

states:
  - {name: T1, unit: degC, initial: 80, initial_std: 5, process_std: 0.02}
  - {name: h2, unit: m, initial: 0.3, initial_std: 0.05, process_std: 0.0002, bounds: [0.01, 1]}
  - {name: T2, unit: degC, initial: 45, initial_std: 5, process_std: 0.02}

parameters:
  - {name: F1, unit: m3/s, value: 8.33333e-6}
  - {name: V1, unit: m3, value: 1.75e-3}
  - {name: radius, unit: m, value: 0.05}
  - {name: water, unit: J/(m3 K), value: 4.18e6}
  - name: heat_loss
    value: 1
    bounds: [0, 5]
    estimate: {initial_std: 0.3, process_std: 0.015}
    write: nsu=urn:plant;s=UA502.EST
    write_std: nsu=urn:plant;s=UA502.STD
  # Without this, an error in the heater's curve would be taken for a change in heat loss.
  - {name: heater_gain, value: 1, estimate: {initial_std: 0.2, process_std: 0.0002}}

measurements:
  - {name: hot, unit: degC, std: 0.2, tag: "nsu=urn:plant;s=TI501.PV"}
  - {name: level, unit: m, std: 0.003, tag: "nsu=urn:plant;s=LI502.PV"}
  - {name: mixed, unit: degC, std: 0.2, tag: "nsu=urn:plant;s=TI502.PV"}

model:
  type: equations
  define:
    power: heater_gain * (7.979 * heater + 0.989 * heater^2 - 0.0073 * heater^3)    # W
    F2: (3.9 + 27 * valve - 0.71 * valve^2 + 0.0093 * valve^3) * 1e-6 / 60          # m3/s
    floor: pi * radius^2
    loss: heat_loss * 139.5 * (floor + 2 * pi * radius * h2) * (T2 - 22) / water
  derivatives:
    T1: F1 * (25 - T1) / V1 + power / (V1 * water)
    h2: (F1 + F2 - 3.8e-5 * sqrt(h2)) / floor
    T2: (F1 * (T1 - T2) + F2 * (25 - T2) - loss) / (h2 * floor)
  measure: {hot: T1, level: h2, mixed: T2}

estimator:
  type: unscented
  window: 1h
