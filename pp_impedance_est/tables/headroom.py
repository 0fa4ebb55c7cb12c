"""The table of what each customer can connect."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..network.tables import Network
from ..trust.outcome import Outcome
from .public import HEADROOM_COLUMNS, empty_table


def headroom_table(network: Network, outcomes: list[Outcome]) -> pd.DataFrame:
    """Return a row for each customer, with the kW that it can add in export and in import.

    There are figures for voltage and for thermal limits, and the share of time that it is outside
    its voltage limits already. They are NaN where the customer's area has no power flow.
    """
    rows = {
        customer.key: (customer.name, outcome.area.name, network.bus_names[customer.bus])
        for outcome in outcomes
        for customer in outcome.case.data.area.customers
        if customer.kind not in ("area", "capacitor")
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["customer", "area", "bus"])
    found = [outcome.headroom for outcome in outcomes if outcome.headroom is not None]
    if found:
        columns = {name: np.concatenate([part[name] for part in found]) for name in found[0]}
        table = table.join(pd.DataFrame(columns).set_index("key"))
    empty = empty_table(HEADROOM_COLUMNS)
    table = table.reindex(columns=HEADROOM_COLUMNS).astype(empty.dtypes)
    texts = table.columns[table.dtypes == "object"]
    return table.fillna(dict.fromkeys(texts, "")).reset_index(drop=True)
