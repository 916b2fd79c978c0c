from hepcount.distributions.inputs import BinValues as Bins

__all__ = ["Bins"]
