"""The inputs that hepcount and its peers share. Importing this does not import hepcount."""

import os
from pathlib import Path

import numpy as np

SBOTTOM, ONE_LEPTON, TTBAR = "atlas_sbottom_A_1300_205_60", "atlas_1Lbb_900_250", "ttbar_ljets_xsec"
HIGGSINO, LARGE_CARD = "atlas_higgsino", "large_card"
#: A simulated peak on a falling spectrum, in 30 bins.
SPECTRUM_EDGES = np.linspace(100, 160, 31)
SPECTRUM = [185, 211, 164, 174, 174, 151, 144, 130, 136, 115, 131, 111, 115, 128, 98]
SPECTRUM += [83, 87, 85, 76, 65, 74, 69, 55, 57, 59, 48, 46, 35, 44, 47]
MEANS, STDS = np.array([10.0, 6.0, 2.0]), np.array([1.0, 1.0, 0.5])
SHAPES, RATES = (MEANS / STDS) ** 2, MEANS / STDS**2
COUNTS, SIGNAL = np.array([12, 9, 3]), np.array([1.0, 2.0, 1.0])
PAPER_COUNTS, CONCENTRATION = np.array([21, 29, 12]), np.array([0.75, 1.5, 0.75])


def workspace_path(name):
    return Path(os.environ["HEPCOUNT_DATA"]) / "workspaces" / f"{name}.json"
