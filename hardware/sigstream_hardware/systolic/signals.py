"""The names of what cells hold and send."""

# A cell's output latch. TAG says what the wave is for. DOWN and ENERGY are read by the cell below,
# the RIGHTs by the cell to the right, and SIDE by both: it is the papers' σ, or a matrix to load.
TAG, DOWN, SIDE, ENERGY, RIGHT1, RIGHT2, RIGHT3 = range(7)
LATCH = 7

# A cell's own registers. HELD is the papers' d or k. KEPT is its value after the last wave of the
# second strip, which the first strip leaves alone. TOTAL is a top cell's sum of squared inputs.
HELD, KEPT, TOTAL = range(3)
REGISTERS = 3

# Tags in a QR array. The first wave of a strip finds the cells that it fills afresh empty.
# In a whitening array, the tag is the number of the row, from 1.
IDLE, STRIP1_FIRST, STRIP1, STRIP2_FIRST, STRIP2, MEASURE, SOLVE = range(7)
TAGS = ("idle", "strip1", "strip1", "strip2", "strip2", "measure", "solve")

# The rotations that a QR array can be built of.
GIVENS, FAST_GIVENS, MODIFIED_FAST_GIVENS, GRAM_SCHMIDT_1, GRAM_SCHMIDT_2 = range(5)
CELLS = ("givens", "fast-givens", "modified-fast-givens", "gram-schmidt-1", "gram-schmidt-2")

# Kinds of cell. Ports and delays only carry values.
PORT, DELAY, BOUNDARY, INTERNAL, ROTATION, RESIDUAL, CHOLESKY, INVERSE, PRODUCT = range(9)
