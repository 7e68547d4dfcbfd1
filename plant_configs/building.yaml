# Three zones in a row, with a thermometer in the middle one only. The plant is
# `softsense simulate building`. The outer zones can be told apart only because zone 3 is twice
# as heavy: with equal zones, `softsense check` finds their difference hidden.
version: 1
description: Three room temperatures from one thermometer
sample_time: 6min

opcua:
  endpoint: opc.tcp://127.0.0.1:4840
  quality_tag: nsu=urn:plant;s=SS401.Quality
  heartbeat_tag: nsu=urn:plant;s=SS401.Heartbeat

inputs:
  - {name: outside, unit: degC, tag: "nsu=urn:plant;s=TI400.PV"}
  - {name: boiler, description: 1 while it burns, range: [0, 1], tag: "nsu=urn:plant;s=XS401.PV"}

states:
  - name: zone_1
    unit: degC
    initial: 17
    write: nsu=urn:plant;s=TI401.EST
    write_std: nsu=urn:plant;s=TI401.STD
  - {name: zone_2, unit: degC, initial: 17}
  - {name: zone_3, unit: degC, initial: 17}

measurements:
  - {name: thermometer, unit: degC, tag: "nsu=urn:plant;s=TI402.PV"}

model:                 # zones of 24, 15 and 48 kWh/K; walls of 5 K/kW outside and 3 K/kW inside
  type: continuous
  time_unit: h
  A:
    - [-0.02222222, 0.01388889, 0]
    - [0.02222222, -0.04444444, 0.02222222]
    - [0, 0.00694444, -0.01111111]
  B:
    - [0.00833333, 0.16666667]
    - [0, 0]
    - [0.00416667, 0.08333333]
  C: [[0, 1, 0]]

noise:                 # intensities for each hour, so they hold at any sample time
  P0: [[10, 0, 0], [0, 10, 0], [0, 0, 10]]
  W: [[0.05, 0, 0], [0, 0.02, 0], [0, 0, 0.05]]
  N: [[0.001]]

estimator:
  window: 7d
