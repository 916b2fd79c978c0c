"""The frequentist half: profile likelihood, hypothesis tests and toys."""
