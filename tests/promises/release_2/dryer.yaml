# Identified from past.csv: 7,200 samples of 5s, 0 to 35995.
# lab, from 43 results: a result that is left out is missed by 0.0303, or by 0.128 with no inputs.
#   That flatters: backtest on later data.
#   outlet_temperature: steady gain -0.0808 +- 0.014, after about 155s; 84% of the movement
#   feed_solids: steady gain 0.0674 +- 0.075, after about 140s; 12% of the movement
#   powder_flow: steady gain -0.000269 +- 0.00067, after about 130s; 4% of the movement
# Not needed, 11 of 14: feed_flow, feed_temperature, nozzle_pressure, air_flow, fan_current,
#   gas_flow, inlet_temperature, cyclone_temperature, exhaust_humidity, ambient_temperature,
#   silo_level.
# Of those, read as witnesses to check the inputs: feed_flow, nozzle_pressure, gas_flow,
#   cyclone_temperature, exhaust_humidity.
# Left out:
#   1950: wild result (lab)
#   5550: mistyped result (lab)
#   12600/14250: stop, with 0 results
#   14250/14850: start, with 1 result
#   19805/21600: stuck (outlet_temperature), with 3 results
version: 1
sample_time: 5s

# To poll a DCS, fill this in and give each signal that is read a tag. Otherwise push samples.
# opcua:
#   endpoint: opc.tcp://127.0.0.1:4840

inputs:  # replaced when out of range, frozen, or over `gate` deviations from the others
  - {name: feed_solids, nominal: 47.72, gate: 4, frozen_after: 30s, range: [20, 76]}
  - {name: outlet_temperature, nominal: 84.35, gate: 4, frozen_after: 40s, range: [-40, 200]}
  - {name: powder_flow, nominal: 2954.16, gate: 4, frozen_after: 30s, range: [600, 5300]}
  # Witnesses: read only to check those above, and to stand in. Any may be deleted.
  - {name: feed_flow, nominal: 5948.53, gate: 4, frozen_after: 30s, range: [2400, 9600]}
  - {name: nozzle_pressure, nominal: 195.495, gate: 4, frozen_after: 30s, range: [-60, 450]}
  - {name: gas_flow, nominal: 391.48, gate: 4, frozen_after: 30s, range: [80, 700]}
  - {name: cyclone_temperature, nominal: 79.58, gate: 4, frozen_after: 30s, range: [-40, 200]}
  - {name: exhaust_humidity, nominal: 48.57, gate: 4, frozen_after: 30s, range: [12, 85]}

measurements:  # a result over `gate` deviations off waits for the next to confirm it
  - {name: lab, lab: true, nominal: 3.53, std: 0.01871, bounds: [0, .inf], gate: 4, gate_patience: 1, range: [1.54, 5.5]}

estimator:
  window: 1d  # how late a result may be
  settle_time: 160s  # after a lost input is back

model:
  type: fitted
  data: dryer.5ba1f48a.npz  # the fitted numbers; keep it beside this file

fit:  # what identify was told
  inputs: [all]
  lab_measurements: [lab]
