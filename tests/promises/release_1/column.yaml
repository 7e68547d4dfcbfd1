# Identified from history.csv: 1,700 samples of 1s, 2024-03-01T00:00:00Z to 2024-03-01T00:28:19Z.
# purity, from 83 results: 17 terms. A result that is left out is missed by 0.137, or by 0.958 with
#   no inputs. That flatters: backtest on later data.
#   steam: steady gain 0.765 +- 0.033, after about 9s
#   reflux: steady gain -0.17 +- 0.013, after about 16s
#   level: steady gain -0.0282 +- 0.025, after about 13s
version: 1
sample_time: 1s

# To poll a DCS, fill this in and give each signal that is read a tag. Otherwise push samples.
# opcua:
#   endpoint: opc.tcp://127.0.0.1:4840

inputs:  # a reading outside its range counts as missing
  - {name: steam, nominal: 20.138, range: [-53, 93]}
  - {name: reflux, nominal: 60.782, range: [-170, 290]}
  - {name: level, nominal: 49.932, range: [-80, 170]}

measurements:
  - {name: purity, lab: true, nominal: 90.0817, std: 0.1152}

disturbances:  # what the inputs do not explain; each lab result corrects these
  - {name: purity_bias, acts_on: purity, initial_std: 1.597, process_std: 0.003708}
  - {name: purity_upset, acts_on: purity, initial_std: 0.1358, process_std: 0.02004, time_constant: 90.8s}

estimator:
  window: 1d  # how late a result may be
  settle_time: 32s  # after a lost input is back

model:
  type: regression
  time_unit: s
  drift_time: 1700  # shorter lets the weights adapt faster
  terms:  # weight x (input - nominal), after its dead time and its lag
    - {from: steam, to: purity, weight: 0.0129602, time_constants: 16}
    - {from: steam, to: purity, weight: 0.00582953, time_constants: 22.6}
    - {from: steam, to: purity, weight: 0.000426817, time_constants: 32}
    - {from: steam, to: purity, weight: 0.0703884, dead_time: 2, time_constants: 8}
    - {from: steam, to: purity, weight: 0.675248, dead_time: 3, time_constants: 5.66}
    - {from: reflux, to: purity, weight: 0.000100454, time_constants: 8}
    - {from: reflux, to: purity, weight: -0.112052, time_constants: 16}
    - {from: reflux, to: purity, weight: -0.0401424, time_constants: 19}
    - {from: reflux, to: purity, weight: -0.00751017, time_constants: 22.6}
    - {from: reflux, to: purity, weight: -0.0013096, time_constants: 32}
    - {from: reflux, to: purity, weight: 0.00279085, dead_time: 2, time_constants: 8}
    - {from: reflux, to: purity, weight: -0.0119969, dead_time: 3, time_constants: 5.66}
    - {from: level, to: purity, weight: -0.0214239, time_constants: 16}
    - {from: level, to: purity, weight: -0.0215685, time_constants: 22.6}
    - {from: level, to: purity, weight: -0.00210983, time_constants: 32}
    - {from: level, to: purity, weight: -0.0266615, dead_time: 2, time_constants: 8}
    - {from: level, to: purity, weight: 0.0435789, dead_time: 3, time_constants: 5.66}
  shared_doubt:  # how unsure the weights are, together; a row goes with its term
    purity_from_steam_1: [-0.047187]
    purity_from_steam_2: [0.019486, 0.034267]
    purity_from_steam_3: [0.002303, -0.0057025, -0.015835]
    purity_from_steam_4: [0.018225, -0.030281, 0.017508, -0.081603]
    purity_from_steam_5: [0.0051702, 0.0099047, -0.0088544, 0.076634, -0.010956]
    purity_from_reflux_1: [2.1901e-06, -2.0325e-05, 1.4563e-05, -4.2704e-06, 3.0966e-05, -0.0035495]
    purity_from_reflux_2: [-1.5778e-05, -0.0012595, 0.0010224, 0.00047514, 0.0018027, 0.0030565, -0.053807]
    purity_from_reflux_3: [-0.00013333, 0.001017, -0.00076956, 1.3223e-05, -0.00081169, -0.0014408, 0.035722, 0.024961]
    purity_from_reflux_4: [-3.318e-05, 0.0002986, -0.00023184, -1.5928e-05, -0.00022514, -0.00040209, 0.0043034, -0.011645, 0.012788]
    purity_from_reflux_5: [-5.1889e-06, 6.3675e-05, -5.1795e-05, -4.7268e-06, -3.8794e-05, -7.5265e-05, 0.00036939, -0.0014275, -0.0018484, -0.0057537]
    purity_from_reflux_6: [0.0004236, -0.00097279, 0.00061478, 0.00052565, 0.00033251, 0.00095716, 0.0090192, -0.0099978, -0.0097105, 0.0049009, 0.025546]
    purity_from_reflux_7: [-0.00021476, 0.00088993, -0.00065471, -0.00083526, -0.0013988, 0.0013692, 0.0045645, 4.6612e-05, 0.0019946, -0.0017841, -0.023984, -0.0041202]
    purity_from_level_1: [0.00060551, -0.001621, 0.0011515, 0.0010096, 0.0008682, 4.5416e-05, 0.00012612, 0.00054934, 0.00085529, -0.00058351, 2.1311e-05, 0.0002062, 0.031175]
    purity_from_level_2: [0.00029841, -0.0011802, 0.00091848, 0.00068879, -0.0012972, 0.00011983, 0.00030276, 0.0007164, 0.0011786, -0.00082371, 0.00016279, 0.00059428, -0.012339, 0.023942]
    purity_from_level_3: [-2.9547e-06, -6.5645e-05, 6.5289e-05, 2.5027e-05, -0.00034301, 1.9608e-05, 4.26e-05, 9.9384e-05, 0.00016289, -0.00011305, 3.7476e-05, 0.00014127, -0.0013663, -0.0032889, -0.010768]
    purity_from_level_4: [0.0001415, 3.1183e-05, -6.8071e-05, -0.00039242, 0.0030108, 0.00016621, 0.00018025, 0.00016142, 0.00022224, -9.8653e-05, -0.00025047, -0.0011626, -0.014296, -0.018782, 0.0091601, -0.045456]
    purity_from_level_5: [-0.0010806, 0.0018897, -0.0011513, -0.00089633, -0.00079375, -0.00019625, -0.00086319, -0.00012585, -0.00057211, 0.00048017, 0.0011317, -0.00029457, -0.0011251, 0.0049996, -0.0036472, 0.041699, -0.0074752]
