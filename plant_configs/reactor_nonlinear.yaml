# The reactor from its own balances. The plant is `softsense simulate reactor_nonlinear`.
version: 1
description: Outlet concentration from temperature, with a catalyst that the lab adapts
sample_time: 1s

opcua:
  endpoint: opc.tcp://127.0.0.1:4840
  quality_tag: nsu=urn:plant;s=SS102.Quality
  heartbeat_tag: nsu=urn:plant;s=SS102.Heartbeat

inputs:                # for equations, nominal is only where `check` linearises
  - {name: coolant_flow, unit: m3/min, nominal: 15, range: [1, 50], tag: "nsu=urn:plant;s=FIC101.PV"}

states:
  - name: concentration
    unit: kmol/m3
    initial: 0.265
    initial_std: 0.03
    process_std: 0.00005
    bounds: [0, 2]
    write: nsu=urn:plant;s=AI102.EST
    write_std: nsu=urn:plant;s=AI102.STD
  - {name: temperature, unit: K, initial: 394, initial_std: 2, process_std: 0.005}

parameters:
  - {name: k0, unit: 1/min, value: 1e10}
  - {name: activation, unit: K, value: 8330.1}
  # These two drift, and are estimated and published like states.
  - {name: feed, unit: kmol/m3, value: 2, estimate: {initial_std: 0.03, process_std: 0.0032}}
  - {name: catalyst, value: 1, bounds: [0.1, 3], estimate: {initial_std: 0.15, process_std: 0.001}}

measurements:
  - {name: thermocouple, unit: K, std: 0.5, range: [273, 600], tag: "nsu=urn:plant;s=TI101.PV"}
  - {name: lab_concentration, unit: kmol/m3, std: 0.002, range: [0, 2], lab: true}

outputs:
  - {name: conversion, unit: "%"}

model:
  type: equations
  time_unit: min
  define:
    rate: catalyst * k0 * exp(-activation / temperature) * concentration
    cooling: 1.678 * coolant_flow^1.5 / (coolant_flow + 0.839 * sqrt(coolant_flow))
  derivatives:
    concentration: feed - concentration - rate
    temperature: 323 - temperature + 130 * rate - cooling * (temperature - 365)
  measure:
    thermocouple: temperature
    lab_concentration: concentration
    conversion: 100 * (1 - concentration / feed)

estimator:
  type: extended
  window: 2h
