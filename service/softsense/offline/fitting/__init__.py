"""The statistics behind a fitted sensor: lags, inputs, hyperparameters and the ensemble."""
