"""All that is kept of prompts: a keyed hash and a length, for the whole and for its system part."""

from collections.abc import Callable, Sequence
from hashlib import sha256
from itertools import compress, count
from struct import Struct
from typing import Any

from otel_cost.usage.layout import Columns, Layout

_HIDDEN = ("__REDACTED__", "{}", "[]")
_first_64_bits = Struct("<Q").unpack_from


class Prompts:
    def __init__(self, hash_key: bytes, decode_all: Callable[[Sequence[Any]], list[Any]]) -> None:
        self._keyed, self._decode_all = sha256(sha256(hash_key).digest()), decode_all

    def measure(self, columns: Columns, layout: Layout) -> list[list[int]]:
        """Columns in the order of `Call`'s last four fields. There are none for spans that hold no prompt."""

        def texts(key: str) -> list[str]:
            decoded = self._decode_all(columns[layout.at[key]])
            return ["" if not value or value in _HIDDEN else str(value) for value in decoded]

        if not layout.prompt_keys and not layout.system_key:
            return []
        parts = list(map(texts, layout.prompt_keys)) or [[""] * len(columns[0])]
        prompts = parts[0] if len(parts) == 1 else list(map("\n".join, zip(*parts, strict=True)))
        if layout.system_key:
            systems = texts(layout.system_key)
            prompts = [prompt and system + prompt for system, prompt in zip(systems, prompts, strict=True)]
        elif layout.first_role_key and layout.first_content_key:
            firsts = zip(texts(layout.first_role_key), texts(layout.first_content_key), strict=True)
            systems = [content if role in ("system", "developer") else "" for role, content in firsts]
        else:
            systems = [text[: max(0, text.find('"role"', 24))] if '"system"' in text[:24] else "" for text in prompts]
        return [self._hashes(prompts), list(map(len, prompts)), self._hashes(systems), list(map(len, systems))]

    def _hashes(self, texts: list[str]) -> list[int]:
        hashes, keyed = [0] * len(texts), self._keyed.copy
        for at in compress(count(), texts):
            digest = keyed()
            digest.update(texts[at].encode("utf-8", "replace"))
            hashes[at] = _first_64_bits(digest.digest())[0]
        return hashes
