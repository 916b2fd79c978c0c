"""What a formula as the strength, or one correlation, costs a published likelihood."""

from benchmarks import ours
from benchmarks.measuring import measure, print_header, print_row, seconds
from benchmarks.models import ONE_LEPTON, SBOTTOM

#: The formula doubles the strength.
TESTED = {None: 1.0, "formula": 0.5, "correlation": 1.0}


def run(names=(SBOTTOM, ONE_LEPTON)):
    print_header("Formulas and correlations", "job", "as published", "with a formula", "with a correlation")
    for name in names:
        models = {feature: (name, feature) if feature else name for feature in TESTED}
        jobs = {
            "CLs limit": [(ours.cls_band, model) for model in models.values()],
            "400 toys": [(ours.toy_cls, model, TESTED[feature], 200) for feature, model in models.items()],
            "flat-prior limit": [(ours.bayesian_limit, model) for model in models.values()],
        }
        for job, variants in jobs.items():
            plain, *others = (measure(*variant, repeats=3).warm for variant in variants)
            print_row(f"{name}: {job}", seconds(plain), *(f"{other / plain:.2f} times" for other in others))
    return []
