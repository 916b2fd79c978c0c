"""The likelihood's hot loops, compiled by Numba, for models with many systematics, whatever else they hold.

The NumPy code beside this folder is the reference that these loops are tested against. Only `tables` can be
imported without loading Numba.
"""
