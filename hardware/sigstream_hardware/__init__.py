"""Emulated machines: systolic arrays, residue-number channels and a multigrid processor grid."""
