from hepcount.histograms.binned import HistogramLike

__all__ = ["HistogramLike"]
