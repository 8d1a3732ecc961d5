import numpy as np

from hpvjax.forecast.phrases import count, figure


def test_an_interval_with_no_width_and_a_count_below_one_are_left_out():
    assert figure(np.array([25_300.0, 25_301.0])) == "25,300"
    assert figure(np.array([2.0, 4.0])) == "3.00 (2.00 to 4.00)"
    assert [count(np.full(2, x)) for x in (0.0, 0.004, 1.0)] == ["0", "under 1", "1.00"]
