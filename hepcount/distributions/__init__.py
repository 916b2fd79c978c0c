"""Probability distributions: priors, conjugate posteriors and the summaries of any density."""
