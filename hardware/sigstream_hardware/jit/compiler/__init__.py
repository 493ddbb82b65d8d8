"""From Python functions to machine code, by way of Numba's front end and LLVM.

Left to itself, Numba optimises a function and generates its code again inside every caller, and
every caller's caller. Here that happens once:

units        each function becomes LLVM code of its own, which only names what it calls
calls        how one kernel calls another
linking      a kernel that Python calls is joined with its units, optimised and loaded
dispatcher   what Python calls: it finds the machine code in the cache, or has it made
trimmed      imports Numba, and no more than it needs
layout       the layout in memory that all this assumes, and its check

Both units and machine code are cached, and the cache is also how processes share the work:

fingerprint  a digest of the source that a kernel uses
keys         that digest with all else that the code depends on
processor    the processor, and the levels of x86-64 whose code it can run
folder       the files
claims       which process is making which file
"""
