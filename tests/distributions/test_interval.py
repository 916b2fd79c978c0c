import json

import hepcount as hc


def test_interval_is_a_pair_that_knows_how_it_was_made():
    interval = hc.Interval(lower=0.0, upper=3.9188, cl=0.9, method="shortest, exact", lower_at_boundary=True)
    assert tuple(interval) == (interval[0], interval[1]) == (0, 3.9188)
    assert 2 in interval
    assert 4 not in interval
    assert repr(interval) == "[0 (boundary), 3.92] at 90% (shortest, exact)"
    assert hc.Interval(**json.loads(json.dumps(interval.to_dict(), allow_nan=False))) == interval
