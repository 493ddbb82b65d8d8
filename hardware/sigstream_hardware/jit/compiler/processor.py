"""The processor that Numba compiles for: the host's, or the one that NUMBA_CPU_NAME names."""

from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm
from numba.core.registry import cpu_target

# Levels of the x86-64 psABI, with the features that LLVM may use at each. Any other processor is
# generic, which to LLVM is the least of its architecture.
GENERIC, AVX2, AVX512 = "generic", "x86-64-v3", "x86-64-v4"
_AVX2_FEATURES = {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "popcnt", "sse4.2"}
_AVX512_FEATURES = {"avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"}
_FEATURES = {AVX512: _AVX2_FEATURES | _AVX512_FEATURES, AVX2: _AVX2_FEATURES}

_PROBE = """
define <32 x i16> @probe(<32 x i16> %a, <32 x i16> %b) {
  %sum = add <32 x i16> %a, %b
  ret <32 x i16> %sum
}
"""


class Processor(NamedTuple):
    triple: str
    name: str
    features: str


@cache
def present() -> Processor:
    return Processor(*cpu_target.target_context.codegen().magic_tuple())


@cache
def level() -> str:
    """The highest level whose code runs here."""
    if AVX2 not in levels():
        return GENERIC
    features = present().features.split(",")
    if "+sse2" in features:  # A whole list, as the host's is.
        offered = {feature[1:] for feature in features if feature.startswith("+")}
        return next((name for name, needed in _FEATURES.items() if needed <= offered), GENERIC)
    # LLVM doesn't tell what a processor's name implies, but the registers that it picks do.
    assembly = cpu_target.target_context.codegen()._tm.emit_assembly(llvm.parse_assembly(_PROBE))
    sums = "".join(line for line in assembly.splitlines() if "padd" in line)
    return AVX512 if "zmm" in sums else AVX2 if "ymm" in sums else GENERIC


def stand_ins() -> list[Processor]:
    """The processors whose machine code serves here, best first."""
    return [present(), Processor(present().triple, level(), "")]


def levels() -> list[str]:
    """Those that are worth compiling for beforehand, on this architecture."""
    return list(_FEATURES) if present().triple.startswith("x86_64") else [GENERIC]
