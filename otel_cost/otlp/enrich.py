"""Adds `llm.cost.*` to the spans of one OTLP request that tell of a call."""

import struct
from itertools import count, repeat
from operator import attrgetter, gt
from threading import Lock
from typing import NamedTuple

from otel_cost.attribution import stamps
from otel_cost.attribution.verdicts import DUPLICATE
from otel_cost.ledger.books import Books
from otel_cost.ledger.packed import Packed, pack
from otel_cost.memo import Memo
from otel_cost.money import PICO
from otel_cost.otlp import wire
from otel_cost.otlp.facts import Request, RequestReader
from otel_cost.pricing.book import PriceBook
from otel_cost.pricing.cost import Terms
from otel_cost.usage.records import SpanFacts

_STATUS = {status: wire.attribute(stamps.STATUS, status) for status in (stamps.UNPRICED, stamps.NO_USAGE, DUPLICATE)}
_PREFIXES = tuple(map(wire.double_prefix, stamps.AMOUNTS))
_pack_amounts = struct.Struct("<" + "".join(f"{len(prefix)}sd" for prefix in _PREFIXES)).pack
_span_id, _parent_id = attrgetter("span_id"), attrgetter("parent_id")
_NO_DIMENSIONS: dict[str, str] = {}
_MOST_ANCESTORS = 100


class Enriched(NamedTuple):
    payload: bytes
    spans: Packed
    rejected: int  # spans that are not protobuf. They are left out, since no downstream could read their request
    problem: str


def _terms_attributes(terms: Terms) -> bytes:
    version = wire.attribute(stamps.RATE_VERSION, terms.rate_version)
    return (
        version + wire.attribute(stamps.ORG_DISCOUNT, terms.org_discount) + wire.attribute(stamps.STATUS, stamps.PRICED)
    )


class Enricher:
    def __init__(self, books: Books) -> None:
        self._requests = RequestReader(books.reader)
        self._prices, self._use_reported = books.prices, books.settings.pricing.use_reported_cost
        self._terms: Memo[Terms, bytes] = Memo(_terms_attributes, 10_000)
        self._buyers: Memo[tuple[str, str], tuple[tuple[str, str], dict[str, str]]] = Memo(
            lambda buyer: (buyer, {"tenant": buyer[0], "region": buyer[1]}), 10_000
        )
        self._passed = stamps.Passed()
        self._lock = Lock()

    def read(self, request: bytes) -> Enriched:
        """The facts alone."""
        found, book = self._requests.read(request), self._prices.current
        owners = self._owners(found, book)
        for row, span in found.spans.items():
            if span.call:
                owner = owners.get(row, _NO_DIMENSIONS)
                span.quote = stamps.cost_of(span.call, span.start, owner, book, self._use_reported)
        return _enriched(found, request)

    def enrich(self, request: bytes) -> Enriched:
        # Threads that took turns at this would each finish later, and none sooner.
        with self._lock:
            found = self._requests.read(request, self._passed.beneath)
            appendices = self._appendices(found)
            if appendices or found.problems:
                request = wire.with_spans(found.message, found.raw, appendices)
            return _enriched(found, request)

    def _appendices(self, request: Request) -> dict[int, bytes]:
        """The bytes to append to each span that has a call, by its row."""
        book, passed, terms = self._prices.current, self._passed, self._terms
        total, fresh, cached, written, output, other = _PREFIXES
        spans = list(request.spans.values())
        places = dict(zip(map(_span_id, spans), count()))
        # Exporters send spans as they end, so each parent usually comes after its children already.
        in_order = all(map(gt, map(places.get, map(_parent_id, spans), repeat(len(spans))), count()))
        owners, appendices = self._owners(request, book), {}
        for row, span in request.spans.items() if in_order else _children_first(request.spans):
            call = span.call
            if call is None:
                if span.span_id in passed.beneath:
                    passed.step_up(span.span_id, span.parent_id, span.is_tool)
            elif passed.is_duplicate(span, call):
                appendices[row] = _STATUS[DUPLICATE]
            else:
                owner = owners[row] if owners else _NO_DIMENSIONS
                cost = span.quote = stamps.cost_of(call, span.start, owner, book, self._use_reported)
                if cost is None:
                    appendices[row] = _STATUS[stamps.status_without_cost(call)]
                else:
                    amounts = _pack_amounts(
                        total, cost.total / PICO, fresh, cost.input / PICO, cached, cost.cached / PICO,
                        written, cost.cache_write / PICO, output, cost.output / PICO, other, cost.other / PICO,
                    )  # fmt: skip
                    appendices[row] = amounts + terms[cost.terms]
        return appendices

    def _owners(self, request: Request, book: PriceBook) -> dict[int, dict[str, str]]:
        """Gives each call its buyer, as far as this request tells it, and returns the same as dimensions, by row."""
        if not book.varies_by_owner:
            return {}
        tenants, regions = _nearest(request, "tenant"), _nearest(request, "region")
        owners = {}
        for row, tenant in tenants.items():
            request.spans[row].buyer, owners[row] = self._buyers[book.buyer(tenant, regions[row])]
        return owners


def _enriched(request: Request, payload: bytes) -> Enriched:
    spans = pack(request.heads, request.owners, request.spans)
    return Enriched(payload, spans, len(request.problems), "".join(request.problems[:1]))


def _children_first(spans: dict[int, SpanFacts]) -> list[tuple[int, SpanFacts]]:
    """In the order they ended, but never a parent before its child, whatever their clocks say."""
    by_id = {span.span_id: span for span in spans.values()}
    waiting = {id(span): row for row, span in spans.items()}
    backwards: list[tuple[int, SpanFacts]] = []
    for span in sorted(spans.values(), key=lambda span: span.end)[::-1]:
        line = []
        above: SpanFacts | None = span
        while above is not None and id(above) in waiting:
            line.append((waiting.pop(id(above)), above))
            above = by_id.get(above.parent_id)
        backwards += line[::-1]
    return backwards[::-1]


def _nearest(request: Request, name: str) -> dict[int, str]:
    """By each call's row, this dimension from its own span, else from the nearest above, else from its resource."""
    own: dict[int, str | None] = {}
    for rows, labels in request.owners:
        own.update(zip(rows.tolist(), labels.get(name, ()), strict=False))
    spans, found = request.spans, {}
    rows_by_id = dict(zip(map(_span_id, spans.values()), spans, strict=True)) if own else {}
    for row, span in spans.items():
        if span.call:
            label, above, steps = own.get(row), span, 0
            while not label and steps < _MOST_ANCESTORS and (at := rows_by_id.get(above.parent_id)) is not None:
                above, steps = spans[at], steps + 1
                if above.trace_id != span.trace_id:
                    break
                label = own.get(at)
            found[row] = label or span.resource.get(name, "")
    return found
