from hepcount.bayes.evidence import BayesFactor, bayes_factor

__all__ = ["BayesFactor", "bayes_factor"]
