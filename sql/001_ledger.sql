-- One row an entry. Rows are never changed: a correction repeats an entry with `sign` -1 and every measure negated,
-- under the same `entry_id`, and then posts a new one. So every total is a plain sum.
CREATE TABLE IF NOT EXISTS cost_ledger
(
    entry_id UInt64 CODEC(Delta, LZ4),
    sign Int8 DEFAULT 1,
    posted_at DateTime64(6, 'UTC'),
    reason LowCardinality(String) COMMENT 'new, correction, reprice or double_count',

    start_time DateTime64(9, 'UTC') CODEC(Delta, LZ4),
    date Date MATERIALIZED toDate(start_time, 'UTC'),
    trace_id FixedString(16) CODEC(NONE),
    span_id FixedString(8) CODEC(NONE),
    response_id String,
    request_id String,
    parent_request_id String,
    duration_us Int64 CODEC(T64, LZ4),
    span_kind LowCardinality(String) COMMENT 'llm_request, or external for a cost that is not tokens',
    cost_status LowCardinality(String) COMMENT 'priced, unpriced, no_usage, duplicate or cache_hit',
    error_type LowCardinality(String),
    is_streaming Bool,
    sample_weight Float64 DEFAULT 1,
    note String COMMENT 'why the counts were unusable, or what an external cost was for',

    tenant_id LowCardinality(String),
    department_id LowCardinality(String),
    team_id LowCardinality(String),
    project_id LowCardinality(String),
    cost_center LowCardinality(String),
    directory_cost_center LowCardinality(String) COMMENT 'what the org directory said when the entry was posted',
    user_id String,
    feature_id LowCardinality(String),
    feature_name LowCardinality(String),
    product_area LowCardinality(String),
    session_id String,
    conversation_id String,
    workflow_id String,
    agent_id LowCardinality(String),
    service LowCardinality(String),
    deployment_env LowCardinality(String),
    cloud_region LowCardinality(String),
    customer_tier LowCardinality(String),
    billing_plan LowCardinality(String),
    reservation_id String,
    custom Map(LowCardinality(String), String),
    quarantine LowCardinality(String),

    provider LowCardinality(String),
    model LowCardinality(String),
    span_provider LowCardinality(String) COMMENT 'empty where the provider was worked out from the model',
    request_model LowCardinality(String),
    response_model LowCardinality(String),
    service_tier LowCardinality(String),
    operation LowCardinality(String),
    category LowCardinality(String),
    library LowCardinality(String),
    caveat LowCardinality(String),

    prompt_hash UInt64,
    prompt_chars UInt32,
    system_hash UInt64,
    system_chars UInt32,
    system_prompt_tokens UInt64,

    price_source LowCardinality(String) COMMENT 'card, list or reported',
    rate_version LowCardinality(String),
    priced_as LowCardinality(String),
    rates LowCardinality(String) COMMENT 'the rates that were applied, as JSON',
    inferred LowCardinality(String),
    org_discount Bool,
    reported_cost String,

    calls Int8,
    failed_calls Int8,
    unpriced_calls Int8,
    input_tokens Int64 COMMENT 'includes cache reads and writes, audio and images' CODEC(T64, LZ4),
    cached_tokens Int64 CODEC(T64, LZ4),
    cache_write_tokens Int64 COMMENT 'includes one-hour writes' CODEC(T64, LZ4),
    cache_write_1h_tokens Int64,
    output_tokens Int64 COMMENT 'includes reasoning, audio and images' CODEC(T64, LZ4),
    reasoning_tokens Int64,
    input_audio_tokens Int64 COMMENT 'not from the cache',
    input_image_tokens Int64,
    cached_audio_tokens Int64,
    output_audio_tokens Int64,
    output_image_tokens Int64,
    web_searches Int64,
    cost_usd Decimal(38, 12),
    input_usd Decimal(38, 12),
    cached_usd Decimal(38, 12),
    cache_write_usd Decimal(38, 12),
    output_usd Decimal(38, 12),
    other_usd Decimal(38, 12),
    discount_usd Decimal(38, 12) COMMENT 'the list cost less cost_usd',
    avoided_usd Decimal(38, 12) COMMENT 'what a duplicate or a cache hit would have added; in no total',
    error_usd Decimal(38, 12) MATERIALIZED if(failed_calls != 0, cost_usd, toDecimal128(0, 12)),
    unseen_usd Float64 MATERIALIZED toFloat64(cost_usd) * (sample_weight - 1) COMMENT 'what sampling is estimated to hide',
    call_time_us Int64 MATERIALIZED duration_us * calls CODEC(T64, LZ4),

    INDEX posted posted_at TYPE minmax GRANULARITY 1,

    PROJECTION by_owner
    (
        SELECT date, tenant_id, department_id, team_id, project_id, cost_center, directory_cost_center, feature_id,
            service, deployment_env, provider, model, category,
            sum(calls), sum(failed_calls), sum(unpriced_calls), sum(input_tokens), sum(cached_tokens),
            sum(cache_write_tokens), sum(output_tokens), sum(cost_usd), sum(discount_usd), sum(error_usd),
            sum(unseen_usd), sum(call_time_us)
        GROUP BY date, tenant_id, department_id, team_id, project_id, cost_center, directory_cost_center, feature_id,
            service, deployment_env, provider, model, category
    ),
    PROJECTION by_user
    (
        SELECT date, tenant_id, user_id,
            sum(calls), sum(failed_calls), sum(unpriced_calls), sum(input_tokens), sum(cached_tokens),
            sum(cache_write_tokens), sum(output_tokens), sum(cost_usd), sum(discount_usd), sum(error_usd),
            sum(unseen_usd), sum(call_time_us)
        GROUP BY date, tenant_id, user_id
    )
)
ENGINE = MergeTree
PARTITION BY toYYYYMM(date)
ORDER BY start_time
SETTINGS non_replicated_deduplication_window = 1000, deduplicate_merge_projection_mode = 'rebuild',
    fsync_after_insert = 1, fsync_part_directory = 1, min_rows_to_fsync_after_merge = 1, min_bytes_for_wide_part = 100000000;

-- What recent spans told, so that a late parent or duplicate finds them after a restart. It holds no prompt text.
-- One row a span, but for `riders`. Only a call has the columns from `source` to `details`.
CREATE TABLE IF NOT EXISTS span_facts
(
    writer UInt64,
    posted_on Date DEFAULT today(),
    last_end Int64 COMMENT 'the latest end among the spans of its trace that were posted with it' CODEC(Delta, LZ4),
    trace_id FixedString(16),
    span_id FixedString(8) CODEC(NONE),
    parent_id FixedString(8) COMMENT 'zeros for a root',
    start_time Int64 CODEC(T64),
    end_time Int64 CODEC(T64),
    is_tool Bool,
    source LowCardinality(String) COMMENT 'a Source record in MessagePack',
    resource LowCardinality(String) COMMENT 'the dimensions of its resource in MessagePack',
    numbers String COMMENT 'counts, prompt hashes and sizes, the sample weight and failure, as ledger/packed.py has them',
    response_id String,
    details String COMMENT 'a Details record in MessagePack',
    dimension_names LowCardinality(String) COMMENT 'with the byte FF between',
    dimensions String COMMENT 'their values on the span itself, likewise',
    riders String COMMENT 'the ids and times of spans of its trace that tell nothing else, as ledger/span_facts.py has them' CODEC(NONE),

    PROJECTION by_writer (SELECT writer, count(), min(last_end), max(last_end) GROUP BY writer)
)
ENGINE = MergeTree
PARTITION BY posted_on
ORDER BY last_end
TTL posted_on + INTERVAL 8 DAY
SETTINGS non_replicated_deduplication_window = 1000, ttl_only_drop_parts = 1,
    deduplicate_merge_projection_mode = 'rebuild',
    fsync_after_insert = 1, fsync_part_directory = 1, min_rows_to_fsync_after_merge = 1, min_bytes_for_wide_part = 100000000;
