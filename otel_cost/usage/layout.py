"""Where things are among one set of attribute keys. Spans from one place in the code share it."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any

from otel_cost.usage.keys import BARE_KEYS, COUNT_KEYS, DETAIL_KEYS, MESSAGE_PREFIXES, SOURCE_KEYS
from otel_cost.usage.serialised import BLOBS
from otel_cost.usage.split import SPLIT_ORDER

Attributes = Mapping[str, Any]
Values = tuple[Any, ...]  # those of `Layout.wanted`
Columns = Sequence[Sequence[Any]]  # the same for several spans: a column for each key
KeyTable = Mapping[str, Sequence[str]]

DURATION = "duration"
_FIRST_ROLE = ("gen_ai.prompt.0.role", "llm.input_messages.0.message.role")
_FIRST_CONTENT = ("gen_ai.prompt.0.content", "llm.input_messages.0.message.content")
_TEXT_COUNTS = ("input", "output", "total", "cached", "cache_write", "reasoning")
_DIGITS = re.compile(r"\d+")


def picker(places: Sequence[Any]) -> Callable[[Any], Values]:
    if len(places) > 1:
        return itemgetter(*places)
    if places:
        place = places[0]
        return lambda attributes: (attributes[place],)
    return lambda attributes: ()


class Layout:
    def __init__(self, keys: frozenset[str], fields: KeyTable, dimensions: KeyTable) -> None:
        def present(table: KeyTable) -> dict[str, list[str]]:
            found = {name: [key for key in spellings if key in keys] for name, spellings in table.items()}
            return {name: spellings for name, spellings in found.items() if spellings}

        def first(spellings: Sequence[str]) -> str:
            return next((key for key in spellings if key in keys), "")

        self.keys = keys
        self.dimension_keys = present(dimensions)
        self.dimension_names = tuple(self.dimension_keys)

        found = present(fields)
        self.count_keys = {field: found[field] for field in COUNT_KEYS if field in found}
        self.count_fields = tuple(self.count_keys)
        self.has_both_counts = "input" in found and "output" in found

        source_keys = [(field, key) for field in SOURCE_KEYS for key in found.get(field, ())]
        self.source_fields = [field for field, _ in source_keys]

        self.detail_keys = {field: found[field][0] for field in DETAIL_KEYS if field in found}
        self.response_id_key = first(fields["response_id"])
        self.blobs = [blob for blob in BLOBS if blob.key in keys and blob.unless not in found]

        messages = sorted(
            (key for key in keys if key.startswith(MESSAGE_PREFIXES) and _DIGITS.search(key)),
            key=lambda key: _DIGITS.sub(lambda digits: digits[0].zfill(6), key),
        )
        self.prompt_keys = found["prompt"][:1] if "prompt" in found else messages
        self.system_key = first(fields["system_prompt"])
        self.first_role_key, self.first_content_key = first(_FIRST_ROLE), first(_FIRST_CONTENT)

        models = [*found.get("response_model", ()), *found.get("request_model", ())]
        counts = [key for spellings in self.count_keys.values() for key in spellings]
        self.names_a_model = not BARE_KEYS.issuperset(models)
        self.may_be_a_call = (
            "operation" in found
            or not BARE_KEYS.issuperset(models + counts)
            or bool(models and (counts or self.blobs))
            or "langfuse.observation.usage_details" in keys
        )

        # Each run of values is read at once. What is read only now and then follows, and is found through `at`.
        self.wanted: list[str] = []
        self.dimensions = self._want(spellings[0] for spellings in self.dimension_keys.values())
        self._want(key for spellings in self.dimension_keys.values() for key in spellings[1:])
        if self.may_be_a_call:
            self.counts = self._want(spellings[0] for spellings in self.count_keys.values())
            self.sources = self._want(key for _, key in source_keys)
            rest = [*counts, *self.detail_keys.values(), *(blob.key for blob in self.blobs), *self.prompt_keys]
            rest += [self.response_id_key, self.system_key, self.first_role_key, self.first_content_key, DURATION]
            self._want([key for key in dict.fromkeys(rest) if key in keys and key not in self.wanted])
        self.at = {key: position for position, key in enumerate(self.wanted)}
        self.values_of: Callable[[Attributes], Values] = picker(self.wanted)
        places = [self.count_fields.index(field) if field in self.count_fields else -1 for field in SPLIT_ORDER]
        self.text_counts = picker([places[SPLIT_ORDER.index(field)] for field in _TEXT_COUNTS])
        while places[-1:] == [-1]:
            places.pop()
        self.spread_counts = picker(places)

        # A plain call's counts are in attributes of their own, and it tells nothing that only some calls tell.
        self.is_plain = (
            self.may_be_a_call and self.has_both_counts and not (self.blobs or self.detail_keys or DURATION in keys)
        )
        self.has_costs = any(key.startswith("llm.cost.") for key in keys)
        self.is_usual = self.is_plain and not self.has_costs and set(self.count_fields).issubset(_TEXT_COUNTS)
        self.counts_of = picker(self.wanted[self.counts] if self.is_usual else ())
        self.sources_of = picker(self.wanted[self.sources] if self.is_usual else ())

    def _want(self, keys: Iterable[str]) -> slice:
        start = len(self.wanted)
        self.wanted += keys
        return slice(start, len(self.wanted))
