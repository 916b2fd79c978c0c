from hepcount.results.curves import StoredPrior

__all__ = ["StoredPrior"]
