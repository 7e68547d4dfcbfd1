"""The compiled steps that the filters are made of."""
