"""The SpanProcessor's short cut: it reads, prices and stamps the usual call in one step.

The usual call has only text tokens, in counts that agree with each other and with its library's way of counting. Any
other is left to `Reader.read` and `Tariff.cost`, which have the rules, and which the tests hold this to.
"""

from typing import Any

from msgspec import Struct

from otel_cost.attribution.stamps import AMOUNTS, ORG_DISCOUNT, PRICED, RATE_VERSION, STATUS, Passed
from otel_cost.attribution.verdicts import DUPLICATE
from otel_cost.memo import Memo
from otel_cost.money import PICO
from otel_cost.pricing.book import PriceBook
from otel_cost.pricing.tariff import KINDS
from otel_cost.usage.layout import Layout, Values
from otel_cost.usage.reader import LONGEST_NAME, Reader, kind_weight
from otel_cost.usage.records import Call, SpanFacts, Usage
from otel_cost.usage.sources import Kind

_TOTAL, _INPUT, _CACHED, _CACHE_WRITE, _OUTPUT, _OTHER = AMOUNTS
_RATES = [KINDS.index(kind) for kind in ("input", "cached", "cache_write", "output", "reasoning", "request")]
_Buyer = tuple[str, str]
_ZERO = (0,)  # stands for each count that the span lacks


class _Price(Struct, frozen=True, gc=False):
    """Holds from `start` until `end`, for up to `most_input` tokens. That is -1 where there is no short cut."""

    start: int
    end: int
    most_input: int = -1
    rates: tuple[int, ...] = ()
    rate_version: str = ""
    org_discount: bool = False


class _Known(Struct, gc=False):
    kind: Kind
    price: _Price = _Price(0, 0)


class Shortcut:
    """For one price book. Threads may share it."""

    def __init__(self, reader: Reader, book: PriceBook, passed: Passed) -> None:
        self.book, self._passed, self._max_tokens = book, passed, reader.max_tokens
        self._known: Memo[tuple[str, Layout, Values, _Buyer], _Known] = Memo(
            lambda key: _Known(reader.kinds[key[:3]]), 20_000_000, lambda key: kind_weight(key[:3])
        )

    def stamp(self, span: SpanFacts, scope: str, attributes: dict[str, Any], layout: Layout, buyer: _Buyer) -> bool:
        """For a layout that `is_usual`. If it gives False, it has changed nothing."""
        sent, output, total, cached, written, thought = layout.text_counts(layout.counts_of(attributes) + _ZERO)
        try:
            # Together their bits are negative if one of them is, and otherwise no less than the largest.
            if not 0 <= sent | output | total | cached | written | thought <= self._max_tokens:
                return False
            known = self._known[scope, layout, layout.sources_of(attributes), buyer]
        except TypeError:
            return False
        kind, price = known.kind, known.price
        if not price.start <= span.start < price.end:
            price = known.price = self._price(kind, span.start, buyer)

        if not sent or total > sent + output:
            return False
        if not kind.counting.cache_outside:
            sent -= cached + written
        if not kind.counting.reasoning_outside:
            output -= thought
        if sent < 0 or output < 0 or sent + cached + written > price.most_input:
            return False
        response_id = attributes.get(layout.response_id_key, "")
        if type(response_id) is not str or len(response_id) > LONGEST_NAME or not response_id.isascii():
            return False

        source = kind.with_unknown_lifetime if written else kind.source
        span.call = call = Call(source, Usage(sent, cached, written, 0, output, thought), response_id)
        if self._passed.is_duplicate(span, call):
            attributes[STATUS] = DUPLICATE
            return True

        send, read, write, say, think, fee = price.rates
        sent, cached, written, output = sent * send, cached * read, written * write, output * say + thought * think
        attributes[_TOTAL] = (sent + cached + written + output + fee) / PICO
        attributes[_INPUT] = sent / PICO
        attributes[_CACHED] = cached / PICO
        attributes[_CACHE_WRITE] = written / PICO
        attributes[_OUTPUT] = output / PICO
        attributes[_OTHER] = fee / PICO
        attributes[RATE_VERSION] = price.rate_version
        attributes[ORG_DISCOUNT] = price.org_discount
        attributes[STATUS] = PRICED
        return True

    def _price(self, kind: Kind, start_ns: int, buyer: _Buyer) -> _Price:
        period = self.book.period(kind.source.target, start_ns, buyer)
        tariff = period.tariffs[0] if period.tariffs else None
        if kind.is_tool or tariff is None or tariff.scale != 1 or not tariff.prices_output:
            return _Price(period.start, period.end)
        most_input = period.sizes[0] if period.sizes else 3 * self._max_tokens
        rates, terms = tuple(tariff.rates[at] for at in _RATES), tariff.terms
        return _Price(period.start, period.end, most_input, rates, terms.rate_version, terms.org_discount)
