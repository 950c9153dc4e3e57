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
from otel_cost.pricing.cost import Terms
from otel_cost.usage.records import SpanFacts

_STATUS = {status: wire.attribute(stamps.STATUS, status) for status in (stamps.UNPRICED, stamps.NO_USAGE, DUPLICATE)}
_PREFIXES = tuple(map(wire.double_prefix, stamps.AMOUNTS))
_pack_amounts = struct.Struct("<" + "".join(f"{len(prefix)}sd" for prefix in _PREFIXES)).pack
_span_id, _parent_id = attrgetter("span_id"), attrgetter("parent_id")
_NO_DIMENSIONS: dict[str, str] = {}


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
        self._passed = stamps.Passed()
        self._lock = Lock()

    def read(self, request: bytes) -> Enriched:
        """The facts alone."""
        found, book = self._requests.read(request), self._prices.current
        for span in () if book.varies_by_owner else found.spans.values():
            if span.call:
                span.quote = stamps.cost_of(span.call, span.start, _NO_DIMENSIONS, book, self._use_reported)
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
        by_id = {span.span_id: span for span in spans} if book.varies_by_owner or not in_order else {}
        if book.varies_by_owner:
            _give_dimensions(request)
        appendices = {}
        for row, span in request.spans.items() if in_order else _children_first(request.spans, by_id):
            call = span.call
            if call is None:
                if span.span_id in passed.beneath:
                    passed.step_up(span.span_id, span.parent_id, span.is_tool)
            elif passed.is_duplicate(span, call):
                appendices[row] = _STATUS[DUPLICATE]
            else:
                if book.varies_by_owner:
                    cost = stamps.cost_of(call, span.start, _owner(span, by_id), book, self._use_reported)
                else:
                    cost = span.quote = stamps.cost_of(call, span.start, _NO_DIMENSIONS, book, self._use_reported)
                if cost is None:
                    appendices[row] = _STATUS[stamps.status_without_cost(call)]
                else:
                    amounts = _pack_amounts(
                        total, cost.total / PICO, fresh, cost.input / PICO, cached, cost.cached / PICO,
                        written, cost.cache_write / PICO, output, cost.output / PICO, other, cost.other / PICO,
                    )  # fmt: skip
                    appendices[row] = amounts + terms[cost.terms]
        return appendices


def _enriched(request: Request, payload: bytes) -> Enriched:
    spans = pack(request.heads, request.owners, request.spans)
    return Enriched(payload, spans, len(request.problems), "".join(request.problems[:1]))


def _children_first(spans: dict[int, SpanFacts], by_id: dict[bytes, SpanFacts]) -> list[tuple[int, SpanFacts]]:
    """In the order they ended, but never a parent before its child, whatever their clocks say."""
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


def _give_dimensions(request: Request) -> None:
    """Only those that a price can depend on."""
    for rows, labels in request.owners:
        for name in labels.keys() & {"tenant", "region"}:
            for span, label in zip(map(request.spans.get, rows.tolist()), labels[name], strict=True):
                if span and label:
                    span.dimensions = span.dimensions | {name: label}


def _owner(span: SpanFacts, by_id: dict[bytes, SpanFacts]) -> dict[str, str]:
    """The span's dimensions, as far as this request tells them."""
    owner, above = span.dimensions, by_id.get(span.parent_id)
    for _ in range(100):
        if above is None or above.trace_id != span.trace_id:
            break
        owner, above = above.dimensions | owner, by_id.get(above.parent_id)
    return span.resource | owner
