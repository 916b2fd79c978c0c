"""The counts with the nuisance parameters averaged over their priors: for the reference prior, and for predictions."""
