# The building, read by a noisy thermistor. The plant is `softsense simulate building_thermistor`.
version: 1
description: Three room temperatures from one thermistor
sample_time: 6min

opcua:
  endpoint: opc.tcp://127.0.0.1:4840
  quality_tag: nsu=urn:plant;s=SS411.Quality
  heartbeat_tag: nsu=urn:plant;s=SS411.Heartbeat

inputs:
  - {name: outside, unit: degC, nominal: 8, tag: "nsu=urn:plant;s=TI400.PV"}
  - {name: boiler, description: 1 while it burns, range: [0, 1], tag: "nsu=urn:plant;s=XS401.PV"}

states:
  - name: zone_1
    unit: degC
    initial: 17
    initial_std: 5
    write: nsu=urn:plant;s=TI411.EST
    write_std: nsu=urn:plant;s=TI411.STD
  # A far-off guess, where the thermistor's curve is almost flat; initial_std admits as much.
  - {name: zone_2, unit: degC, initial: 100, initial_std: 50, bounds: [-20, 120]}
  - {name: zone_3, unit: degC, initial: 17, initial_std: 5}

measurements:
  - {name: thermistor, unit: kOhm, tag: "nsu=urn:plant;s=TI402.PV"}

model:
  type: equations
  time_unit: h
  derivatives:
    zone_1: ((outside - zone_1) / 5 + (zone_2 - zone_1) / 3 + 4 * boiler) / 24
    zone_2: ((zone_1 - zone_2) / 3 + (zone_3 - zone_2) / 3) / 15
    zone_3: ((outside - zone_3) / 5 + (zone_2 - zone_3) / 3 + 4 * boiler) / 48
  measure:
    thermistor: exp(-0.04 * zone_2 + 3.4)

noise:                 # intensities for each hour
  W: [[0.05, 0, 0], [0, 0.02, 0], [0, 0, 0.05]]
  N: [[1]]

estimator:
  type: moving_horizon # it goes back over its first, badly linearised steps
  horizon: 5
  window: 2d
