"""Slock and Maouche's fast subsampled-updating filters: exact least squares, a block at a time.

The paper's letters are used throughout. The error is d + W·X. A and B are the forward and backward
predictors, with error energies α and β. C is the gain with a zero in front, and γ its likelihood
variable. All have N + 1 entries, a block has L samples, and λ is the forgetting factor.
"""
