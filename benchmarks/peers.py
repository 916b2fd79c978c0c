"""hepcount and each peer on the same model: do they agree, and how much sooner is the answer there?"""

from typing import NamedTuple

import numpy as np

from benchmarks import ours, theirs
from benchmarks.measuring import measure, print_header, print_row, seconds
from benchmarks.ours import SBOTTOM


class Race(NamedTuple):
    job: str
    peer: str
    #: A function that prepares the job, and its arguments.
    ours: tuple
    theirs: tuple
    #: The least ratio of first calls and of warm calls that is aimed at.
    targets: tuple = (None, None)
    #: The relative difference that is allowed beyond three Monte Carlo errors.
    tolerance: float = 0.0
    #: The toys in our job and in the peer's, so that times are given for one.
    units: tuple = (1, 1)


RACES = [
    Race(
        "three-channel posterior",
        "NumPyro, 100,000 draws",
        (ours.paper_posterior,),
        (theirs.numpyro_paper_posterior,),
        (None, 500),
    ),
    Race(
        "three-bin flat-prior limit",
        "RooStats",
        (ours.bayesian_limit, "three bins"),
        (theirs.roostats_flat_limit,),
        (None, 200),
        2e-3,
    ),
    Race(
        "three-bin flat-prior limit",
        "RooStats, rough scan",
        (ours.bayesian_limit, "three bins"),
        (theirs.roostats_flat_limit, 40),
        (None, 200),
        1e-2,
    ),
    Race(
        "sbottom A Bayesian limit to 0.5%",
        "NumPyro on pyhf",
        (ours.bayesian_limit, SBOTTOM),
        (theirs.numpyro_flat_limit, SBOTTOM, 60_000),
        (None, 100),
    ),
    Race(
        "sbottom A CLs limit and band",
        "pyhf, NumPy",
        (ours.cls_band, SBOTTOM),
        (theirs.pyhf_cls_band, SBOTTOM, "numpy"),
        tolerance=3e-3,
    ),
    Race(
        "sbottom A CLs limit and band",
        "pyhf, JAX",
        (ours.cls_band, SBOTTOM),
        (theirs.pyhf_cls_band, SBOTTOM, "jax"),
        (20, 5),
        3e-3,
    ),
    *(
        Race(
            "one toy, three bins",
            f"pyhf, {label}",
            (ours.toy_cls, "three bins", 2.0, 20_000),
            (theirs.pyhf_toy_cls, "three bins", backend, 2.0, 1000),
            (None, 100),
            units=(40_000, 2000),
        )
        for label, backend in (("NumPy", "numpy"), ("JAX", "jax"))
    ),
    Race(
        "one toy, sbottom A",
        "pyhf, JAX",
        (ours.toy_cls, SBOTTOM, 1.0, 1000),
        (theirs.pyhf_toy_cls, SBOTTOM, "jax", 1.0, 300),
        (None, 10),
        units=(2000, 600),
    ),
]


def run():
    print_header("Against the peers", "job", "peer", "its first, warm call", "ours", "ratio", "target", "answers")
    problems = []
    for race in RACES:
        mine, peer = measure(*race.ours), measure(*race.theirs, repeats=1)
        times = [
            np.array([side.first, side.warm]) / units for side, units in zip((mine, peer), race.units, strict=True)
        ]
        ratios = times[1] / times[0]
        verdicts = [
            f"{target} {call}: {'met' if ratio >= target else 'MISSED'}"
            for target, ratio, call in zip(race.targets, ratios, ("first", "warm"), strict=True)
            if target
        ]
        (value, error), (peer_value, peer_error) = mine.answer, peer.answer
        if (np.abs(value - peer_value) > 3 * np.hypot(error, peer_error) + race.tolerance * np.abs(value)).any():
            problems.append(f"{race.job}: {mine.answer} here, {peer.answer} by {race.peer}")
        print_row(
            race.job,
            race.peer,
            *(", ".join(map(seconds, side)) for side in times[::-1]),
            ", ".join(f"{ratio:.0f}" for ratio in ratios),
            "; ".join(verdicts),
            " and ".join(f"{np.ravel(v)[0]:.5g}" + f" +- {e:.2g}" * bool(e) for v, e in (peer.answer, mine.answer)),
        )
    return problems
