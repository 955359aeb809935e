"""The columns that --lifecycle adds: where each trade stands once today is decided."""

from datetime import date, timedelta
from typing import Any

import numpy as np

from ..engine.batch import Batch
from ..products.replay import LIVE, Past


def lifecycle_columns(batch: Batch, today: date, days_a_year: int) -> dict[str, Any]:
    """A row with no past is a plain option or a digital that is still to expire."""
    pasts = [Past()] * len(batch) if batch.past is None else batch.past
    first = min((event.time for event in batch.events if event.time > 0), default=None)
    upcoming = (
        batch.maturity if first is None else first * (np.ones(len(batch)) if batch.times_in_years else batch.maturity)
    )
    dates = [
        past.next_date or (today + timedelta(round(time * days_a_year)) if past.state == LIVE and time > 0 else "")
        for past, time in zip(pasts, upcoming.tolist(), strict=True)
    ]
    return {
        "state": np.array([past.state for past in pasts], dtype=object),
        "next_date": np.array(list(map(str, dates)), dtype=object),
        "paid_today": np.array([past.paid_today for past in pasts]) * (1.0 if batch.face is None else batch.face),
    }
