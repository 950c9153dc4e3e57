"""`Tariff.cost` for many calls at once. A call that needs more than products and sums is left to `Tariff.cost`."""

from itertools import accumulate

import numpy as np

from otel_cost.ledger import arrays
from otel_cost.ledger.arrays import Vector
from otel_cost.memo import Memo
from otel_cost.pricing.cost import Terms
from otel_cost.pricing.tariff import KINDS, PARTS, Tariff
from otel_cost.usage.records import Usage

_EXACT = 2**53  # below it nothing overflows, and an amount is a double with no rounding
_COUNTED = [Usage.__struct_fields__.index(kind) for kind in KINDS if kind != "request"]
_SEARCHES = KINDS.index("web_searches")
_PART_STARTS = [0, *accumulate(map(len, PARTS.values()))][:-1]
_NO_RATES = np.full((2, len(KINDS)), _EXACT)


def quote_all(usage: Vector, tariffs: list[Tariff | None]) -> tuple[Vector, list[Terms | None]]:
    """`usage` has the fields of a `Usage` for each call. Gives the amounts of its `Cost`, and its terms.

    The terms are None for a call that is left, and its amounts then mean nothing.
    """
    distinct, tariff_at = arrays.by_identity(tariffs)
    rates = np.array([_rates[tariff] for tariff in distinct])
    quantities = np.ones((len(usage), len(KINDS)), np.int64)
    quantities[:, :-1] = usage[:, _COUNTED]
    lines = rates[tariff_at] * quantities[:, None]
    amounts = np.hstack([np.add.reduceat(lines[:, 0], _PART_STARTS, axis=1), lines.sum(axis=2)])

    most = quantities.sum(axis=1, dtype=float) * rates.max(axis=(1, 2))[tariff_at]
    is_left = (most >= _EXACT) | (quantities[:, _SEARCHES] != 0)
    terms = [*(tariff.terms if tariff else None for tariff in distinct), None]
    return amounts, list(map(terms.__getitem__, np.where(is_left, -1, tariff_at).tolist()))


def _rates_of(tariff: Tariff | None) -> Vector:
    """The tariff's rates, and those without the tenant's price."""
    both = [tariff, tariff.undiscounted or tariff] if tariff else []
    if not both or any(each.scale != 1 or not each.prices_output or max(each.rates) >= _EXACT for each in both):
        return _NO_RATES
    rates = np.array([each.rates for each in both], np.int64)
    rates[:, _SEARCHES] = 0
    return rates


_rates: Memo[Tariff | None, Vector] = Memo(_rates_of, 10_000)
