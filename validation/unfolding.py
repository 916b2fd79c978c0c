"""How often an unfolded bin lies within its error of the truth: ``python -m validation.unfolding``.

The counts are simulated from the response of the manual's page on unfolding, for its own spectrum and for two others.
"""

from __future__ import annotations

import argparse

import numpy as np

import hepcount as hc

GENERATED = np.array([4000.0, 3000, 2500, 1200, 800])
MIGRATION = (0.45 * np.eye(5) + 0.15 * np.eye(5, k=1) + 0.12 * np.eye(5, k=-1)) * GENERATED
BACKGROUND = np.array([300.0, 200, 150, 100, 50])
TRUTHS = {
    "as simulated": np.ones(5),
    "tilted by 20%": np.linspace(0.8, 1.2, 5),
    "20% bump": np.array([1, 1, 1.2, 1, 1]),
}


def coverage(model: hc.Model, strengths: np.ndarray, toys: int, rng: np.random.Generator) -> np.ndarray:
    """For each true bin."""
    hits = np.zeros(len(strengths))
    for counts in rng.poisson(MIGRATION @ strengths + BACKGROUND, (toys, len(BACKGROUND))):
        found = hc.Fitter(model.with_data({"SR": counts})).spectrum().profile
        assert found is not None
        hits += (found.values() - strengths * GENERATED) ** 2 <= np.asarray(found.variances())
    return hits / toys


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, expected = np.random.default_rng(options.seed), hc.Asimov(MIGRATION.sum(axis=1) + BACKGROUND)
    model = hc.Model(hc.Channel("SR", expected, signal=hc.Response(MIGRATION, GENERATED), background=BACKGROUND))
    best, error = hc.Fitter(model).scan_tau().best, np.sqrt(0.683 * 0.317 / options.toys)
    print(f"Coverage of 68.3% errors in each bin, +- {error:.3f}")
    for tau in (0.0, best):
        for name, strengths in TRUTHS.items():
            found = coverage(model.regularise(tau), strengths, options.toys, rng)
            print(f"tau = {tau:<5.3g} {name:14}", *(f"{one:.3f}" for one in found))
            if tau == 0 and np.abs(found - 0.683).max() > 4 * error:
                raise SystemExit("without regularisation, the errors must cover as they say")


if __name__ == "__main__":
    main()
