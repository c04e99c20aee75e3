"""Labels of a table in Python come back from a sweep as they went in, in memory and from a store."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qjax

NEVER = datetime.datetime(9999, 12, 31)
FRAME = pd.DataFrame(
    {
        "load": [1.0, 2.0],
        "id": pd.array([2**53 + 1, None], "Int64"),
        "opened": [datetime.date(2026, 3, 2), pd.NA],
        "held": [datetime.timedelta(hours=25), pd.NA],
        "closes": pd.Series([NEVER, None], dtype=object),
        "typed": np.array([NEVER, "2026-01-01"], "M8[s]"),
    }
)


@pytest.mark.parametrize("stored", [False, True])
def test_gaps_long_ids_and_distant_dates(tmp_path, stored):
    frame = FRAME.set_axis(pd.Index(FRAME.typed.to_numpy(), name="until"))
    found = qjax.table(
        qjax.sweep(qjax.erlang_b, None, {"servers": 2}, points=frame, store=tmp_path if stored else None)
    )
    first, second = found.iloc[0], found.iloc[1]
    assert (int(first.id), first.opened, first.held) == (2**53 + 1, pd.Timestamp("2026-03-02"), pd.Timedelta("25h"))
    assert (first.closes, first.typed, found.index[0]) == (NEVER, NEVER, NEVER)
    assert second[["opened", "held", "closes"]].isna().all()
    if stored:
        assert xr.open_zarr(tmp_path).closes.values[0].startswith("9999-12-31")
