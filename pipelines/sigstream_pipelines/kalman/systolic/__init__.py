"""The filter on the emulated systolic arrays."""
