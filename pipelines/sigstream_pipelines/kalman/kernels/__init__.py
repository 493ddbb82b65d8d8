"""The compiled steps of the filter and the smoother."""
