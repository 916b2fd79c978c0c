"""Metropolis-Hastings proposals that go where no trajectory would."""
