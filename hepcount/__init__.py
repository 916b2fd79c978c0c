"""Counting experiments: the objective-Bayes posterior and the profile likelihood, side by side."""
