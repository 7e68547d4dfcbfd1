# A tank's unmeasured outflow, from its level and its pump. The plant is `softsense simulate tank`.
version: 1
description: Outflow from the level and the pump
sample_time: 100ms

opcua:
  endpoint: opc.tcp://127.0.0.1:4840
  quality_tag: nsu=urn:plant;s=SS201.Quality
  heartbeat_tag: nsu=urn:plant;s=SS201.Heartbeat

inputs:
  - {name: pump, unit: V, range: [0, 10], tag: "nsu=urn:plant;s=P201.PV"}

states:
  - {name: level, unit: m, initial: 0.5, initial_std: 0.2, process_std: 0.0005}
  # The model says that it is constant, and process_std says how fast it may change all the same.
  # More follows a change sooner; less gives a smoother estimate.
  - name: outflow
    unit: m3/s
    initial: 0.005
    initial_std: 0.002
    process_std: 2e-5
    write: nsu=urn:plant;s=FI202.EST
    write_std: nsu=urn:plant;s=FI202.STD

measurements:
  - {name: gauge, unit: m, std: 0.005, tag: "nsu=urn:plant;s=LI201.PV"}

model:                 # d level / dt = (0.001 pump - outflow) / 0.1 m2
  type: continuous
  A: [[0, -10], [0, 0]]
  B: [[0.01], [0]]
  C: [[1, 0]]

estimator:
  window: 10min        # with no lab, this only sets how far the smoothed history reaches
  stale_after: 1s
