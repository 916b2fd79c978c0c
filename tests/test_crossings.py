"""The first models of `python -m validation.crossings`: one for each form of the strength."""

from dataclasses import replace

import crossing_checks as checks
import pytest
from crossing_models import STRENGTHS

pytestmark = pytest.mark.filterwarnings("ignore::hepcount.HepcountWarning")
#: The two left out sample several times over, and get one model each below.
QUICK = [check for check in checks.CHECKS if check not in (checks.change_of_parameter, checks.other_questions)]


def faults(case, asked):
    verdicts = {check.__name__: checks.verdict(check, case) for check in asked}
    return {name: found for name, found in verdicts.items() if found[0] not in ("right", "not asked")}


@pytest.mark.parametrize("seed", range(len(STRENGTHS)))
def test_an_edited_model_answers_as_the_one_written_by_hand(seed, tmp_path):
    assert faults(checks.Case(seed, tmp_path), QUICK) == {}


def test_a_change_of_parameter_moves_the_limits_as_it_must(tmp_path):
    assert checks.verdict(checks.change_of_parameter, checks.Case(7, tmp_path)) == ("right", "")


def test_every_other_question_is_answered(tmp_path):
    assert checks.verdict(checks.other_questions, checks.Case(2, tmp_path)) == ("right", "")


def test_a_signal_that_is_off_by_a_fifth_is_noticed(tmp_path):
    case = checks.Case(7, tmp_path)
    case.hand = replace(case.hand, signals=1.2 * case.hand.signals)
    asked = [
        checks.profile_interval,
        checks.profile_limits,
        checks.cls_limit,
        checks.posterior_quantiles,
        checks.asimov_data,
    ]
    assert [checks.verdict(check, case)[0] for check in asked] == ["wrong"] * len(asked)
