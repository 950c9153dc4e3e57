"""The `llm.cost.*` of a span that is about to be forwarded.

A span that has gone cannot be called back, so of two spans on one call the first to pass carries the cost.
The ledger, which can correct itself, keeps the better one.
"""

from decimal import Decimal

from otel_cost.attribution import pairs
from otel_cost.attribution.pairs import call_of
from otel_cost.money import to_pico
from otel_cost.pricing.book import PriceBook
from otel_cost.pricing.cost import Cost, Terms
from otel_cost.pricing.names import is_snapshot_of
from otel_cost.usage.records import Call, Role, SpanFacts, Target

PRICED, UNPRICED, NO_USAGE = "priced", "unpriced", "no_usage"

STATUS = "llm.cost.status"
RATE_VERSION = "llm.cost.rate_version"
ORG_DISCOUNT = "llm.cost.org_discount"
AMOUNTS = tuple(f"llm.cost.{part}_usd" for part in ("total", "input", "cached", "cache_write", "output", "other"))
OUR_KEYS = frozenset((STATUS, RATE_VERSION, ORG_DISCOUNT, *AMOUNTS))
PRICE_DIMENSIONS = frozenset(("tenant", "region"))

_REPORTED = Terms("reported", "reported", "", "{}")
_REMEMBERED = 25_000
_MOST_BENEATH = 256


def cost_of(call: Call, start: int, owner: dict[str, str], book: PriceBook, use_reported: bool) -> Cost | None:
    cost = None
    if call.usage is not None:
        cost = book.quote(call.source.target, call.usage, start, owner.get("tenant", ""), owner.get("region", ""))
    if cost is None and use_reported and call.details.reported_cost:
        total = to_pico(Decimal(call.details.reported_cost))
        return Cost(0, 0, 0, 0, total, total, total, _REPORTED)
    return cost


def buyer_of(owner: dict[str, str], book: PriceBook) -> tuple[str, str]:
    return book.buyer(owner.get("tenant", ""), owner.get("region", ""))


def status_without_cost(call: Call) -> str:
    return UNPRICED if call.usage or call.details.problem else NO_USAGE


def model_label(target: Target) -> str:
    """The model that answered. A dated snapshot goes by the name that was asked for, as its failed calls must."""
    served, asked = target.response_model, target.request_model
    return asked if not served or (asked and is_snapshot_of(served, asked)) else served


class Passed:
    """The calls that have lately passed. Show it spans as they end: children before their parents.

    It remembers in two generations, and forgets the older when the newer is full.
    """

    def __init__(self) -> None:
        self._responses: dict[str, SpanFacts] = {}
        self._older_responses: dict[str, SpanFacts] = {}
        # By the id of a span that is still open: the calls beneath it, and whether a tool lies between.
        self.beneath: dict[bytes, list[tuple[SpanFacts, bool]]] = {}

    def is_duplicate(self, span: SpanFacts, call: Call) -> bool:
        below = self.beneath.pop(span.span_id, None)
        if call.source.role > Role.AGENT:
            duplicate = True
        elif below:
            duplicate = self._tells_again(span, call, below)
        else:
            duplicate = False
        if call.response_id and call.usage and call.source.role <= Role.AGENT:
            earlier = self._responses.get(call.response_id) or self._older_responses.get(call.response_id)
            if earlier is None:
                self._responses[call.response_id] = span
                if len(self._responses) > _REMEMBERED:
                    self._responses, self._older_responses = {}, self._responses
            elif earlier.span_id != span.span_id and pairs.same_response(earlier, span):
                duplicate = True
        if span.parent_id:
            self._note(span.parent_id, below if duplicate and below else [(span, False)])
        return duplicate

    def step_up(self, span_id: bytes, parent_id: bytes, is_tool: bool) -> None:
        """For a span with no call that has calls `beneath` it."""
        below = self.beneath.pop(span_id, None)
        if below and parent_id:
            self._note(parent_id, [(span, True) for span, _ in below] if is_tool else below)

    def _note(self, parent_id: bytes, below: list[tuple[SpanFacts, bool]]) -> None:
        known = self.beneath.setdefault(parent_id, below)
        if known is not below:
            known += below[: _MOST_BENEATH - len(known)]
        elif len(self.beneath) > 2 * _REMEMBERED:
            self.beneath = dict(list(self.beneath.items())[_REMEMBERED:])

    @staticmethod
    def _tells_again(span: SpanFacts, call: Call, below: list[tuple[SpanFacts, bool]]) -> bool:
        ours = [(inner, in_tool) for inner, in_tool in below if inner.trace_id == span.trace_id]
        direct = [inner for inner, in_tool in ours if not in_tool]
        if pairs.repeats(span, list(map(call_of, direct)), [call_of(inner) for inner, in_tool in ours if in_tool]):
            return True
        # If only the outer span has counts, the cost has not been told yet.
        telling = [inner for inner in direct if call_of(inner).usage or not call.usage]
        return call.source.role is Role.CALL and any(pairs.wraps(span, inner) for inner in telling)
