"""`shrinkage` and `worst_by`."""

from fractions import Fraction
from math import ceil

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax import design
from qjax.design.problems.shrinkage import scheduled

CENTRE = {"period": 3600, "within": 20}
HOURS = pd.DataFrame({"Sector": list("BABAAC"), "Hour": [9, 9, 10, 10, 11, 9], "load": [5, 20.1, 9, 20.2, 3, 1]})


def staff(**options):
    return design.smallest("call_centre", "agents", {"service_level": 0.8}, **options)


@pytest.mark.slow
def test_shrinkage_from_a_column_a_text_or_an_array():
    rows = {"calls": [210, 90], "handle_time": [200, 450]}
    found = staff(fixed=CENTRE, points=rows | {"Away": ["30%", 0.2]}, columns={"shrinkage": "Away"})
    assert qjax.table(found)[["agents", "scheduled"]].values.tolist() == [[15, 22], [15, 19]]
    assert staff(fixed=CENTRE, points=rows, shrinkage="30%").scheduled.tolist() == [22, 22]
    one = CENTRE | {"calls": 210, "handle_time": 200}
    assert staff(fixed=one, shrinkage=[0, 0.25]).scheduled.tolist() == [15, 20]
    assert staff(fixed=one, shrinkage=0.3).scheduled == 22 and "scheduled" not in repr(staff(fixed=one))


def test_round_off_schedules_nobody_extra():
    agents, per_cent = np.indices((300, 100)).reshape(2, -1)
    exact = [ceil(Fraction(100 * a, 100 - p)) for a, p in zip(agents.tolist(), per_cent.tolist(), strict=True)]
    assert scheduled(agents, per_cent / 100).tolist() == exact


def test_a_bad_shrinkage_is_an_error_or_skips_its_row():
    for bad, message in [(30, 'write "30%"'), (1, r"in \[0, 1\)"), (-0.1, r"in \[0, 1\)"), ("lots", "must be a share")]:
        with pytest.raises(ValueError, match=message):
            design.smallest("erlang_b", "servers", 0.01, {"load": 10}, shrinkage=bad)
    with pytest.warns(qjax.SweepWarning, match="2 of 3"):
        found = design.smallest("erlang_b", "servers", 0.01, points={"load": [10] * 3, "shrinkage": [0.1, 30, None]})
    np.testing.assert_array_equal(found.scheduled, [20, np.nan, np.nan])


def test_each_group_keeps_its_busy_hour():
    found = design.smallest("erlang_b", "servers", 0.01, points=HOURS, worst_by="Sector", shrinkage=0.5)
    table = qjax.table(found)
    assert list(table.index) == found.rows.tolist() == [2, 3, 5]  # A needs 30 servers in two hours; 10 is the busier
    assert table[["Sector", "Hour", "servers"]].values.tolist() == [["B", 10, 17], ["A", 10, 30], ["C", 9, 5]]
    assert table.scheduled.tolist() == [34, 60, 10]
    by_labels = design.smallest("erlang_b", "servers", 0.01, {"load": HOURS.load}, worst_by=HOURS.Sector)
    assert by_labels.rows.tolist() == [2, 3, 5]
    assert len(design.smallest("erlang_b", "servers", 0.01, points=HOURS, worst_by=["Sector", "Hour"]).value) == 6
    sites = {"Site": ["x", "x", "y"], "servers": [10, 4, 7]}
    assert design.largest("erlang_b", "load", 0.01, points=sites, worst_by="Site").rows.tolist() == [1, 2]


def test_a_row_that_fails_or_is_skipped_is_not_hidden_by_its_group():
    hours = HOURS.assign(load=[5, 20, np.nan, 90, 3, 1])
    with pytest.warns(qjax.SweepWarning):
        found = design.smallest("erlang_b", "servers", 0.01, points=hours, worst_by="Sector", high=50)
    assert (found.rows.tolist(), found.feasible.tolist()) == ([0, 2, 3, 5], [True, False, False, True])
    assert list(found.skipped) == [1] and found.violations[0].problem == (2,)


@pytest.mark.parametrize(("points", "message"), [(HOURS, "Did you mean 'Sector'"), (None, "pass points=")])
def test_a_wrong_group_is_named(points, message):
    with pytest.raises(ValueError, match=message):
        design.smallest("erlang_b", "servers", 0.01, {"load": 1}, points=points, worst_by="Sectr")


def test_the_busy_hour_is_the_one_that_schedules_most():
    hours = {"team": ["a", "a"], "load": [10, 8], "shrinkage": [0.05, 0.5]}
    assert design.smallest("erlang_b", "servers", 0.01, points=hours, worst_by="team").scheduled.tolist() == [30]
