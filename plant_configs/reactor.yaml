# A cooled stirred tank, A -> B. `softsense simulate reactor` is the plant for this file.
# The sensor is named after the file, so a copy under another name has a history of its own.
version: 1
description: Outlet concentration from temperature, corrected by the lab
sample_time: 1s

opcua:                 # leave this section out to push samples over HTTP instead
  endpoint: opc.tcp://127.0.0.1:4840
  quality_tag: nsu=urn:plant;s=SS101.Quality
  heartbeat_tag: nsu=urn:plant;s=SS101.Heartbeat

# `nominal` is the operating point at which the model below was linearised.
inputs:
  - name: coolant_flow
    unit: m3/min
    nominal: 15
    range: [0, 50]     # a reading outside counts as missing
    tag: nsu=urn:plant;s=FIC101.PV

states:
  - name: concentration
    unit: kmol/m3
    nominal: 0.26457
    initial_std: 0.03
    process_std: 0.0005    # each sample; covers what the linear model leaves out
    write: nsu=urn:plant;s=AI101.EST
    write_std: nsu=urn:plant;s=AI101.STD
  - {name: temperature, unit: K, nominal: 393.952, initial_std: 2, process_std: 0.02}
  # Nothing measures these two. The temperature reveals the first; only the lab, the second.
  - {name: feed_concentration, unit: kmol/m3, nominal: 2, initial_std: 0.03, process_std: 0.0032}
  - {name: catalyst_activity, nominal: 1, initial_std: 0.1, process_std: 0.0012}

measurements:
  - name: thermocouple
    unit: K
    nominal: 393.952
    std: 0.5
    range: [273, 600]
    tag: nsu=urn:plant;s=TI101.PV
  - name: lab_concentration
    unit: kmol/m3
    nominal: 0.26457
    std: 0.002
    range: [0, 2]      # a result outside is refused
    lab: true

outputs:
  - {name: conversion, unit: "%", nominal: 86.7715}

model:                 # deviations from nominal, with rates per minute
  type: continuous
  time_unit: min
  A:
    - [-7.5594, -0.093148, 1, -1.7354]
    - [852.72, 5.7674, 0, 225.61]
    - [0, 0, -0.33333, 0]
    - [0, 0, 0, 0]
  B: [[0], [-6.0726], [0], [0]]
  C:                   # a row for each measurement, online or lab
    - [0, 1, 0, 0]
    - [1, 0, 0, 0]
  H: [[-50, 0, 6.6143, 0]]

estimator:
  form: measurement_update
  window: 8h           # how late a lab result may be
