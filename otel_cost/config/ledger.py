"""Settings of the ledger."""

from pydantic import Field, SecretStr

from otel_cost.config.document import Section


class LedgerSettings(Section):
    """How the ledger is kept."""

    cluster: str | None = Field(default=None, pattern=r"^[\w.{}-]+$")
    """The ClickHouse cluster on which to make replicated, sharded tables."""
    retention_months: int | None = Field(default=None, ge=1)
    """How many whole months to keep before the current one. Everything is kept unless this is set."""
    open_spans: int = Field(default=300_000, ge=1)
    """How many recent calls are held in memory to meet their parents and duplicates. Four other spans count as one."""
    hash_key: SecretStr | None = None
    """The key of prompt hashes. Receivers that share a ledger need the same one. By default, one in the data folder."""
