"""The entry that a verdict calls for, at today's prices."""

import numpy as np
from msgspec.structs import replace

from otel_cost.attribution.quarantine import quarantine_reason
from otel_cost.attribution.stamps import PRICED, cost_of, model_label, status_without_cost
from otel_cost.ledger import arrays, span_table
from otel_cost.ledger.arrays import Table, Vector
from otel_cost.ledger.books import Books
from otel_cost.ledger.entries import NO_COST, Entry, Labels
from otel_cost.ledger.packed import PROMPT, QUOTE
from otel_cost.ledger.sheet import Shared, Sheet, detail_columns
from otel_cost.memo import Memo
from otel_cost.pricing.cost import Cost, Terms
from otel_cost.usage.records import Call, Source, SpanFacts


class Drafts:
    """Holds one price book, so that all the entries of a batch are priced alike."""

    def __init__(self, books: Books) -> None:
        self._book = books.prices.current
        self._use_reported = books.settings.pricing.use_reported_cost
        self._directory = books.directory
        rules = books.settings.dimensions
        self._rules = rules if rules.required or rules.allowed else None
        self._labels: Memo[tuple[Source, str, bool], Labels] = Memo(self._label, 10_000)

    def entry(self, span: SpanFacts, call: Call, dimensions: dict[str, str], dropped: str) -> Entry:
        start = span.start
        cost = cost_of(call, start, dimensions, self._book, self._use_reported)
        status = dropped or (PRICED if cost else status_without_cost(call))
        entry = Entry(
            span.trace_id,
            span.span_id,
            start,
            (span.end - start) // 1000,
            self._labels[call.source, status, span.failed and not dropped],
            dimensions,
            call,
            cost or NO_COST,
            span.sample_weight,
        )
        if dropped:
            entry.call, entry.cost, entry.avoided = replace(call, usage=None), NO_COST, entry.cost.total
        elif self._rules:
            entry.quarantine = quarantine_reason(dimensions, start, self._rules, self._directory)
        if self._directory.rules:
            entry.directory_cost_center = self._directory.look_up("cost_center", dimensions, start)
        return entry

    def quoted(self, spans: Table) -> Vector:
        """Which rows `sheet` can take: calls whose quote stands, and whose owner no rule has to look at."""
        if "terms" not in spans.schema.names or self._book.varies_by_owner or self._rules or self._directory.rules:
            return np.zeros(len(spans), bool)
        return arrays.is_present(spans["terms"])

    def sheet(self, calls: Table, terms: list[Terms | None]) -> Sheet:
        """What `entry` would give for these billed calls, which have all their dimensions."""
        numbers, size = span_table.numbers_of(calls), len(calls)
        starts, ends = (arrays.to_vector(calls[name], np.int64) for name in ("start_time", "end_time"))
        columns = {name: calls[name] for name in ("trace_id", "span_id", "start_time", "response_id")}
        columns |= {name: arrays.from_vector(numbers[name]) for name in PROMPT}
        columns["duration_us"] = arrays.from_vector((ends - starts) // 1000)
        columns["sample_weight"] = arrays.from_vector(numbers["weight"])
        if calls["details"].null_count < size:
            columns |= detail_columns(span_table.details_of(calls))
        sources, source_at = span_table.decoded(calls["source"], Source)
        labels = [self._labels[source, PRICED, failed] for source in sources for failed in (False, True)]
        return Sheet(
            span_table.with_dimensions(columns, span_table.dimensions_of(calls)),
            Shared(labels, 2 * source_at + (numbers["failed"] != 0)),
            Shared([each or NO_COST.terms for each in terms], arrays.to_rows(calls["terms"])),
            Shared(["new"], np.zeros(size, np.int32)),
            np.asfortranarray(numbers["usage"]),
            np.vstack([arrays.to_vector(calls["quote"], QUOTE).T, np.zeros(size, np.int64)]).T,
            np.ones(size, np.int8),
            np.zeros(size, np.uint64),
        )

    def repriced(self, entry: Entry) -> tuple[Labels, Cost]:
        """The labels and the cost that a posted call would have today."""
        cost = cost_of(entry.call, entry.start, entry.dimensions, self._book, self._use_reported)
        status = PRICED if cost else status_without_cost(entry.call)
        provider = self._book.provider_of(entry.call.source.target)
        return replace(entry.labels, cost_status=status, provider=provider), cost or NO_COST

    def _label(self, key: tuple[Source, str, bool]) -> Labels:
        source, status, failed = key
        target = source.target
        return Labels(
            cost_status=status,
            provider=self._book.provider_of(target),
            model=model_label(target),
            span_provider=target.provider,
            request_model=target.request_model,
            response_model=target.response_model,
            service_tier=target.service_tier,
            operation=source.operation,
            category="embedding" if source.operation == "embeddings" else "inference",
            library=source.scope,
            caveat=source.caveat,
            is_streaming=source.streaming,
            failed=failed,
        )
