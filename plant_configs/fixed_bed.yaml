# A tubular reactor on a grid of 20 cells, with its equations in fixed_bed_model.py. The plant is
# `softsense simulate fixed_bed`. Its constants are chosen for the example.
version: 1
description: Concentration profiles from five temperatures
sample_time: 6s

opcua:
  endpoint: opc.tcp://127.0.0.1:4840
  quality_tag: nsu=urn:plant;s=SS601.Quality
  heartbeat_tag: nsu=urn:plant;s=SS601.Heartbeat

inputs:
  - {name: jacket_inlet, unit: K, nominal: 320, range: [280, 360], tag: "nsu=urn:plant;s=TI600.PV"}

states:                # `count` makes cA_1 to cA_20, from inlet to outlet. The guess is flat.
  - {name: cA, count: 20, unit: mol/L, initial: 2, initial_std: 1, process_std: 0.003, bounds: [0, 10]}
  - {name: cB, count: 20, unit: mol/L, initial: 1, initial_std: 1, process_std: 0.003, bounds: [0, 10]}
  - {name: T, count: 20, unit: K, initial: 330, initial_std: 8, process_std: 0.05}
  - {name: Tj, count: 20, unit: K, initial: 325, initial_std: 5, process_std: 0.05}

parameters:            # unmeasured
  - {name: velocity, unit: m/min, value: 1, estimate: {initial_std: 0.01, process_std: 0.0014}}
  - {name: feed, unit: mol/L, value: 4, estimate: {initial_std: 0.14, process_std: 0.02}}
  - {name: activity, value: 1, estimate: {initial_std: 0.2, process_std: 0.001}}

measurements:
  - {name: bed_2, unit: K, std: 0.4, tag: "nsu=urn:plant;s=TI602.PV"}
  - {name: bed_6, unit: K, std: 0.4, tag: "nsu=urn:plant;s=TI606.PV"}
  - {name: bed_10, unit: K, std: 0.4, tag: "nsu=urn:plant;s=TI610.PV"}
  - {name: bed_15, unit: K, std: 0.4, tag: "nsu=urn:plant;s=TI615.PV"}
  - {name: bed_20, unit: K, std: 0.4, tag: "nsu=urn:plant;s=TI620.PV"}

outputs:
  - name: product
    description: B at the outlet
    unit: mol/L
    write: nsu=urn:plant;s=AI620.EST
    write_std: nsu=urn:plant;s=AI620.STD

model:
  type: python
  time_unit: min
  factory: fixed_bed_model:equations

estimator:
  window: 1h
