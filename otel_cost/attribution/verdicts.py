"""Decides which spans are calls to bill, and whose they are.

The result depends only on the set of spans, never on the order in which they came.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import combinations

from msgspec import Struct
from msgspec.structs import asdict, astuple, replace

from otel_cost.attribution import pairs
from otel_cost.attribution.pairs import call_of
from otel_cost.usage.records import Call, Details, Role, SpanFacts, Target

Trace = Mapping[bytes, SpanFacts]
SpanKey = tuple[bytes, bytes]

DUPLICATE = "duplicate"
CACHE_HIT = "cache_hit"

# Two spans on one call are neighbours in time, so a span is compared with only this many before it.
_NEIGHBOURS = 16


class Verdict(Struct, frozen=True, gc=False):
    span: SpanFacts
    call: Call  # with what its duplicates add
    dimensions: dict[str, str]
    dropped: str = ""  # DUPLICATE or CACHE_HIT, for a span that is not billed


# What its role alone says of a span.
_DROPPED_ROLES = {Role.CALL: "", Role.AGENT: "", Role.SUMMARY: DUPLICATE, Role.CACHE_HIT: CACHE_HIT}


def judge(traces: Collection[Trace]) -> list[Verdict]:
    """A verdict for each span with a call, in traces that may share calls with one another."""
    return list(_weigh(list(map(_place, traces))))


def _from_root(trace: Trace) -> dict[str, str]:
    """For an orphan. A span between may be late or filtered out, but the root is still an ancestor."""
    roots = [span for span in trace.values() if not span.parent_id]
    return roots[0].dimensions if len(roots) == 1 else {}


class _Told:
    """A span with a call, while it is being judged."""

    __slots__ = ("call", "direct", "dropped", "group", "in_tools", "inherited", "span")

    def __init__(self, span: SpanFacts, call: Call, inherited: dict[str, str]) -> None:
        self.span, self.call, self.inherited = span, call, inherited
        self.dropped = _DROPPED_ROLES[call.source.role]
        self.group = [self]  # all the spans of this call; they share the one list
        self.direct: list[_Told] = []
        self.in_tools: list[_Told] = []

    def join(self, other: "_Told") -> None:
        if self.group is not other.group:
            large, small = sorted((self.group, other.group), key=len, reverse=True)
            large.extend(small)
            for told in small:
                told.group = large

    def order(self) -> tuple[int, int, bytes, bytes]:
        return self.span.start, -self.span.end, self.span.trace_id, self.span.span_id

    def merit(self) -> tuple[object, ...]:
        usage = self.call.usage
        # A library that cannot tell one-hour writes files them with the others, in as many fields or more.
        detail = (usage.cache_write_1h > 0, sum(map(bool, astuple(usage)))) if usage else (False, -1)
        return usage is not None, self.call.source.role is Role.CALL, self.call.source.trust, detail, self.order()


def _weigh(traces: list[list[_Told]]) -> Iterator[Verdict]:
    everyone = [told for trace in traces for told in trace]
    for told in everyone:
        if told.direct or told.in_tools:
            _drop_if_repeated(told)
    _join_by_response(told for told in everyone if not told.dropped)
    for trace in traces:
        for told in trace:
            if told.direct and not told.dropped:
                _join_nested(told)
        _join_side_by_side(trace)
    for told in everyone:
        if len(told.group) == 1:
            span = told.span
            yield Verdict(span, told.call, span.resource | told.inherited | span.dimensions, told.dropped)
        elif told is told.group[0]:
            yield from _settle(told.group)


def _place(trace: Trace) -> list[_Told]:
    """Walks a trace from the top. Each call gets its ancestors' dimensions, and is listed with the calls above it."""
    children: defaultdict[bytes, list[SpanFacts]] = defaultdict(list)
    roots, orphans = list[SpanFacts](), list[SpanFacts]()
    for span in trace.values():
        if span.parent_id in trace:
            children[span.parent_id].append(span)
        else:
            (orphans if span.parent_id else roots).append(span)
    placed: dict[bytes, _Told] = {}

    def walk(top: SpanFacts, from_above: dict[str, str], caller: _Told | None) -> None:
        stack = [(top, from_above, caller, False)]
        while stack:
            span, inherited, above, in_tool = stack.pop()
            if span.call:
                told = placed[span.span_id] = _Told(span, span.call, inherited)
                if not told.dropped:
                    if above:
                        (above.in_tools if in_tool else above.direct).append(told)
                    above, in_tool = told, False
            if below := children.pop(span.span_id, None):
                inherited = inherited | span.dimensions if span.dimensions else inherited
                in_tool = in_tool or (span.is_tool and not span.call)
                stack.extend((child, inherited, above, in_tool) for child in below)

    for root in roots:
        walk(root, {}, None)
    # An agent that ran all along is an orphan's ancestor too.
    from_root = _from_root(trace)
    agents = [told for told in placed.values() if told.call.source.role is Role.AGENT]
    for orphan in sorted(orphans, key=lambda span: (span.start, -span.end, span.span_id)):
        around = [agent for agent in agents[-_NEIGHBOURS:] if pairs.holds(agent.span, orphan)]
        walk(orphan, from_root, max(around, key=_Told.order, default=None))
    # What is left has parent links that run in a circle.
    for span in sorted((span for spans in children.values() for span in spans), key=lambda span: span.span_id):
        if span.call:
            placed[span.span_id] = _Told(span, span.call, {})
    return sorted(placed.values(), key=_Told.order)


def _drop_if_repeated(outer: _Told) -> None:
    direct = [told.call for told in outer.direct]
    if pairs.repeats(outer.span, direct, [told.call for told in outer.in_tools]):
        outer.dropped = DUPLICATE
    elif outer.call.source.role is Role.AGENT and outer.call.usage:
        for told in outer.direct:  # none of them has counts, so the agent's stand for theirs
            if not told.span.failed and not told.direct:
                told.dropped = DUPLICATE


def _join_by_response(everyone: Iterable[_Told]) -> None:
    by_id: defaultdict[str, list[_Told]] = defaultdict(list)
    for told in everyone:
        if told.call.response_id:
            by_id[told.call.response_id].append(told)
    for sharers in by_id.values():
        if len(sharers) > 1:
            responses: list[list[_Told]] = []
            for told in sorted(sharers, key=_Told.order):
                recent = responses[-_NEIGHBOURS:]
                spans = next((r for r in recent if any(pairs.same_response(t.span, told.span) for t in r)), None)
                if spans is None:
                    responses.append([told])
                elif any(pairs.is_replay(told.span, earlier.span) for earlier in spans):
                    told.dropped = CACHE_HIT
                else:
                    told.join(spans[0])
                    if len(spans) < _NEIGHBOURS:
                        spans.append(told)


def _join_nested(outer: _Told) -> None:
    if outer.call.source.role is not Role.CALL or any(inner.group is outer.group for inner in outer.direct):
        return
    wrapped = [inner for inner in outer.direct if not inner.dropped and pairs.wraps(outer.span, inner.span)]
    if wrapped:
        outer.join(max(wrapped, key=_Told.merit))


def _join_side_by_side(trace: Sequence[_Told]) -> None:
    if len({told.call.source.scope for told in trace}) < 2:
        return
    by_counts: defaultdict[tuple[int, int] | None, list[_Told]] = defaultdict(list)
    for told in trace:
        usage = told.call.usage
        if not told.dropped:
            by_counts[(usage.all_input, usage.all_output) if usage else None].append(told)
    for alike in by_counts.values():
        for index, told in enumerate(alike):
            for earlier in alike[max(0, index - _NEIGHBOURS) : index]:
                apart = told in earlier.in_tools or not _may_join(earlier.group, told.group)
                if not apart and pairs.side_by_side(earlier.span, told.span):
                    told.join(earlier)


def _may_join(one: list[_Told], other: list[_Told]) -> bool:
    """A library records a call once, and a call has one response."""
    if one is other or len(one) + len(other) > _NEIGHBOURS:
        return False
    if not {told.call.source.scope for told in one}.isdisjoint(told.call.source.scope for told in other):
        return False
    return not any(pairs.different_responses(a.call, b.call) for a, b in combinations(one + other, 2))


def _settle(group: list[_Told]) -> Iterator[Verdict]:
    """One call from its spans: the best counts, and the dimensions of all."""
    ranked = sorted(group, key=_Told.merit, reverse=True)
    inner_first = sorted(group, key=_Told.order, reverse=True)
    dimensions: dict[str, str] = {}
    # The outermost span's service is the one that asked. Among values on spans, the nearest wins.
    for told in inner_first:
        dimensions |= told.span.resource
    for told in inner_first[::-1]:
        dimensions |= told.inherited
    for told in inner_first[::-1]:
        dimensions |= told.span.dimensions
    yield Verdict(ranked[0].span, _merge([call_of(told.span) for told in ranked]), dimensions)
    for told in ranked[1:]:
        yield Verdict(told.span, told.call, dimensions, DUPLICATE)


def _merge(calls: Sequence[Call]) -> Call:
    """The first call, with its gaps filled from the others."""
    best = calls[0]
    target = Target(
        *(next(filter(None, told), "") for told in zip(*(astuple(c.source.target) for c in calls), strict=True))
    )
    details = asdict(best.details)
    for call in calls[1:]:
        details |= {field: value for field, value in asdict(call.details).items() if value and not details[field]}
    details |= {"error_type": best.details.error_type, "problem": best.details.problem}
    with_prompt = next((call for call in calls if call.prompt_hash), best)
    return replace(
        with_prompt,
        source=replace(best.source, target=target, streaming=any(call.source.streaming for call in calls)),
        usage=best.usage,
        response_id=next((call.response_id for call in calls if call.response_id), ""),
        details=Details(**details),
    )
