"""From histograms to one compiled likelihood, which both halves read."""
