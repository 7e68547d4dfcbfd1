# Four tanks, of which two have a gauge. The plant is `softsense simulate four_tanks`, and
# examples/four_tanks_mpc.py controls it from this sensor.
version: 1
description: Four levels from two gauges, for an offset-free MPC
sample_time: 5s

opcua:
  endpoint: opc.tcp://127.0.0.1:4840
  quality_tag: nsu=urn:plant;s=SS301.Quality
  heartbeat_tag: nsu=urn:plant;s=SS301.Heartbeat

# The controller moves just after each sample, so what is read at a sample has acted since the last.
inputs:
  - {name: pump_1, unit: V, nominal: 3, hold: previous, tag: "nsu=urn:plant;s=P301.PV"}
  - {name: pump_2, unit: V, nominal: 3, hold: previous, tag: "nsu=urn:plant;s=P302.PV"}

states:
  - {name: level_1, unit: cm, nominal: 12.4, initial_std: 2, process_std: 0.03}
  - {name: level_2, unit: cm, nominal: 12.7, initial_std: 2, process_std: 0.03}
  - name: level_3
    unit: cm
    nominal: 4.8
    initial_std: 2
    process_std: 0.03
    write: nsu=urn:plant;s=LI303.EST
    write_std: nsu=urn:plant;s=LI303.STD
  - {name: level_4, unit: cm, nominal: 4.4, initial_std: 2, process_std: 0.03}

# One for each measurement. They take up leaks and wrong gains, so that a controller has no offset.
disturbances:
  - {name: pump_1_bias, acts_on: pump_1, initial_std: 0.2, process_std: 0.005}
  - {name: pump_2_bias, acts_on: pump_2, initial_std: 0.2, process_std: 0.005}

measurements:
  - {name: gauge_1, unit: V, nominal: 6.2, std: 0.1, tag: "nsu=urn:plant;s=LI301.PV"}
  - {name: gauge_2, unit: V, nominal: 6.35, std: 0.1, tag: "nsu=urn:plant;s=LI302.PV"}

model:
  type: continuous
  A:                   # time constants of 62, 90, 23 and 30 s; tanks 3 and 4 drain into 1 and 2
    - [-0.01612903, 0, 0.04347826, 0]
    - [0, -0.01111111, 0, 0.03333333]
    - [0, 0, -0.04347826, 0]
    - [0, 0, 0, -0.03333333]
  B:                   # a pump's gain, times its share to the tank, over the tank's area
    - [0.08325, 0]
    - [0, 0.0628125]
    - [0, 0.04785714]
    - [0.03121875, 0]
  C:
    - [0.5, 0, 0, 0]
    - [0, 0.5, 0, 0]

estimator:
  window: 2h
