"""Turns spans into entries, so that the ledger holds each call once, with its right owner, whatever their order."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np

from otel_cost.attribution.verdicts import SpanKey, Verdict, judge
from otel_cost.errors import StoreUnavailable
from otel_cost.ledger import arrays
from otel_cost.ledger.arrays import Vector
from otel_cost.ledger.books import Books
from otel_cost.ledger.drafts import Drafts
from otel_cost.ledger.entries import ENTRY_COLUMNS, Entry, Labels, entry_of
from otel_cost.ledger.family import Family
from otel_cost.ledger.packed import Packed
from otel_cost.ledger.recent import Recent
from otel_cost.ledger.sheet import Sheet, joined, sheet_of
from otel_cost.ledger.span_table import spans_of, unpack
from otel_cost.ledger.store import Batch
from otel_cost.usage.records import SpanFacts

# A day less than `span_facts` keeps them. The relatives of an older entry are forgotten, so it stays as it is.
_SETTLED = "posted_at < now() - INTERVAL 7 DAY"


@dataclass
class Posted:
    """What one `post` did. Calls, unpriced calls and duplicates are net of reversals."""

    spans: int = 0
    repeats: int = 0  # spans that had been seen before
    corrections: int = 0
    pushed_out: int = 0  # spans that the cap on memory left to the store
    sheets: list[Sheet] = field(default_factory=list)

    @property
    def calls(self) -> int:
        return self._net(attrgetter("is_call"))

    @property
    def unpriced(self) -> int:
        return self._net(attrgetter("is_unpriced"))

    @property
    def duplicates(self) -> int:
        return self._net(lambda labels: not labels.is_call)

    def _net(self, counts: Callable[[Labels], bool]) -> int:
        chosen = (np.array(list(map(counts, sheet.labels.records)))[sheet.labels.at] for sheet in self.sheets)
        return sum(int(sheet.signs[rows].sum()) for sheet, rows in zip(self.sheets, chosen, strict=True))


class Bookkeeper:
    """For one thread. After any fault, or a crash, post the same spans again."""

    def __init__(self, books: Books) -> None:
        self._books = books
        self._recent: Recent | None = None
        self._last_posted_start = 0  # before this bookkeeper's time
        self._unconfirmed: list[Batch] = []
        self._posted = Posted()

    def post(self, packs: Sequence[Packed]) -> Posted:
        spans = sum(each.size for each in packs)
        with self._books.posting():
            # An insert whose reply was lost may yet land. Only sending it again, under its token, settles that.
            self._insert()
            if spans:
                try:
                    self._draw_up(packs)
                except BaseException:
                    self._recent = None
                    raise
                self._insert()
        posted, self._posted = self._posted, Posted()
        posted.spans = spans
        posted.pushed_out = self._recent.trim() if self._recent else 0
        return posted

    def _insert(self) -> None:
        try:
            while self._unconfirmed:
                self._unconfirmed[0].insert(self._books.store)
                del self._unconfirmed[0]
        except StoreUnavailable:
            raise
        except BaseException:
            self._recent, self._unconfirmed, self._posted = None, [], Posted()
            raise

    def _draw_up(self, packs: Sequence[Packed]) -> None:
        store = self._books.store
        if self._recent is None:
            self._last_posted_start = store.query(
                "SELECT toUnixTimestamp64Nano(max(start_time)) FROM cost_ledger"
            ).rows[0][0]
            self._recent = Recent(store, self._books.settings.ledger.open_spans)
        recent, drafts = self._recent, Drafts(self._books)
        arrivals, terms = unpack(packs)
        family = recent.add(arrivals)
        tangled = family.tangled()
        plain = family.is_call & ~tangled

        # The ledger may hold a span whose facts are gone, or were never stored because of a crash.
        line = max(self._last_posted_start, recent.horizon)
        is_sure = arrays.to_vector(family.spans["start_time"], np.int64) > line
        ready, sheets = plain & family.is_new & is_sure & arrays.is_present(family.spans["terms"]), []
        if ready.any():
            calls = family.owned(ready)
            ready[np.flatnonzero(ready)] = stands = drafts.quote_stands(calls)
            sheets = [drafts.sheet(arrays.where(calls, stands), terms)] if stands.any() else []

        fresh, changed = _rejudge(family, tangled)
        fresh += _billed(family, plain & family.is_new & ~ready)
        changed += _billed(family, family.changed_hands(plain & ~family.is_new))
        wanted = [drafts.entry(each.span, each.call, each.dimensions, each.dropped) for each in fresh]
        entries = [entry for entry in wanted if entry.start > line]
        doubtful = [entry for entry in wanted if entry.start <= line]
        doubtful += [drafts.entry(each.span, each.call, each.dimensions, each.dropped) for each in changed]
        if doubtful:
            entries += self._differences(doubtful)
        if entries:
            sheets.append(sheet_of(entries))

        # Entries go first: facts without their entries would hide the spans when they were posted again.
        if sheets:
            self._unconfirmed.append(joined(sheets).batch())
        if family.is_new.any():
            self._unconfirmed.append(recent.batch_of(family))
        self._posted.sheets += sheets
        self._posted.repeats += len(arrivals) - int(family.is_new.sum())

    def _differences(self, wanted: list[Entry]) -> list[Entry]:
        """The entries that bring the ledger to what is `wanted` for these spans."""
        standing, settled = self._standing(wanted)
        entries = []
        for entry in wanted:
            key = entry.trace_id, entry.span_id
            posted = standing.get(key)
            if not posted:
                entries.append(entry)
            elif key not in settled and not all(_tell_the_same(entry, each) for each in posted):
                entries += [*(each.reversal("correction") for each in posted), entry.successor("correction")]
                self._posted.corrections += 1
        return entries

    def _standing(self, wanted: list[Entry]) -> tuple[dict[SpanKey, list[Entry]], set[SpanKey]]:
        starts = sorted({entry.start for entry in wanted})
        span_ids = list({int.from_bytes(entry.span_id, "little") for entry in wanted})
        sql = f"""
            SELECT {ENTRY_COLUMNS}, {_SETTLED} AS settled FROM cost_ledger
            WHERE start_time IN (SELECT fromUnixTimestamp64Nano(toInt64(arrayJoin({starts})), 'UTC'))
                AND reinterpretAsUInt64(span_id) IN {span_ids}"""
        rows = self._books.store.query(sql).dicts()
        reversed_ids = {row["entry_id"] for row in rows if row["sign"] < 0}
        standing: defaultdict[SpanKey, list[Entry]] = defaultdict(list)
        settled = set()
        for row in rows:
            entry = entry_of(row)
            if entry.entry_id not in reversed_ids:
                standing[entry.trace_id, entry.span_id].append(entry)
            if row["settled"]:
                settled.add((entry.trace_id, entry.span_id))
        return standing, settled


def _billed(family: Family, calls: Vector) -> list[Verdict]:
    """The verdicts on these calls of plain traces."""
    spans = spans_of(family.owned(calls)) if calls.any() else []
    return [Verdict(span, span.call, span.dimensions) for span in spans if span.call]


def _rejudge(family: Family, rows: Vector) -> tuple[list[Verdict], list[Verdict]]:
    """The verdicts on the new spans among `rows`, and those on earlier spans that they have changed."""
    if not rows.any():
        return [], []
    spans = spans_of(arrays.where(family.spans, rows))
    before = {id(verdict.span): verdict for verdict in judge(_traces(spans[: rows[: family.known].sum()]))}
    fresh, changed = [], []
    for verdict in judge(_traces(spans)):
        was = before.get(id(verdict.span))
        if was is None:
            fresh.append(verdict)
        elif verdict != was and not (verdict.dropped and verdict.dropped == was.dropped):
            changed.append(verdict)
    return fresh, changed


def _traces(spans: list[SpanFacts]) -> list[dict[bytes, SpanFacts]]:
    traces: defaultdict[bytes, dict[bytes, SpanFacts]] = defaultdict(dict)
    for span in spans:
        traces[span.trace_id][span.span_id] = span
    return list(traces.values())


def _tell_the_same(wanted: Entry, posted: Entry) -> bool:
    """Prices are left out: only `reprice` changes a call's price when nothing else about it has changed."""
    if not wanted.labels.is_call or not posted.labels.is_call:
        return wanted.labels.cost_status == posted.labels.cost_status
    ours, theirs = wanted.call, posted.call
    return (
        wanted.dimensions == posted.dimensions
        and (ours.usage, ours.source.target, ours.details) == (theirs.usage, theirs.source.target, theirs.details)
        and (ours.response_id, ours.prompt_chars) == (theirs.response_id, theirs.prompt_chars)
        and wanted.labels.is_streaming == posted.labels.is_streaming
    )
