"""Whole Newton fits compiled by Numba. Only `plan` can be imported without loading it."""
