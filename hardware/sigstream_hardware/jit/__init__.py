"""Compiling kernels. All that touches the insides of Numba or LLVM is here.

kernels    the decorators, casts and scalar operations that any kernel may use
classes    objects that Python and kernels share
vectors    sixteen floats as one value
precision  the same class in single precision, and subnormal numbers
rows       the inner loops of rotations and products of small matrices
scratch    several arrays in one argument
warming    getting kernels ready, on two cores
shipping   compiling them beforehand, for other processors
progress   news of the compiler's work
frames     room for deep calls, which spares imports and the compiler many system calls

The rest is their machinery.
"""
