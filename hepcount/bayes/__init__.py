"""The Bayesian half: an engine gives the marginal likelihood of mu, and a prior makes it a posterior."""
