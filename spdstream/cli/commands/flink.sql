-- Made by `spdstream flink`. Learn from its output with: spdstream run --kafka ... --topic $counts
SET 'pipeline.name' = 'spdstream-$counts';
SET 'execution.checkpointing.interval' = '$window s';
SET 'execution.checkpointing.mode' = 'EXACTLY_ONCE';
SET 'execution.checkpointing.externalized-checkpoint-retention' = 'RETAIN_ON_CANCELLATION';
SET 'pipeline.object-reuse' = 'true';
-- A view that is used twice is then worked out once.
SET 'table.optimizer.reuse-optimize-block-with-digest-enabled' = 'true';
SET 'table.local-time-zone' = 'UTC';

-- Read as bytes, because Flink's JSON format can only fail the job on a bad record, or drop it.
CREATE TEMPORARY TABLE records (
  content BYTES,
  source_topic STRING METADATA FROM 'topic' VIRTUAL,
  source_partition INT METADATA FROM 'partition' VIRTUAL,
  source_offset BIGINT METADATA FROM 'offset' VIRTUAL,
  headers MAP<STRING, BYTES> METADATA VIRTUAL,
  arrived AS PROCTIME()
) WITH (
  'connector' = 'kafka',
  'topic' = '$topics',
  'properties.bootstrap.servers' = $servers,
  'properties.group.id' = 'spdstream-flink-$counts',
  'properties.isolation.level' = 'read_committed',
  'properties.auto.offset.reset' = 'earliest',
  'scan.startup.mode' = 'group-offsets',
  'scan.topic-partition-discovery.interval' = '30 s',
  'format' = 'raw'
);

CREATE TEMPORARY TABLE counts (content STRING) WITH (
  'connector' = 'kafka',
  'topic' = '$counts',
  'properties.bootstrap.servers' = $servers,
  'properties.transaction.timeout.ms' = '900000',
  'sink.delivery-guarantee' = 'exactly-once',
  'sink.transactional-id-prefix' = 'spdstream-flink-$counts-rows',
  'format' = 'raw'
);

CREATE TEMPORARY TABLE dead_letters (content BYTES, headers MAP<STRING, BYTES> METADATA) WITH (
  'connector' = 'kafka',
  'topic' = '$dead_letters',
  'properties.bootstrap.servers' = $servers,
  'properties.transaction.timeout.ms' = '900000',
  'properties.max.request.size' = '33554432',
  'properties.compression.type' = 'lz4',
  'sink.delivery-guarantee' = 'exactly-once',
  'sink.transactional-id-prefix' = 'spdstream-flink-$counts-dead',
  'format' = 'raw'
);

CREATE TEMPORARY VIEW texts AS
SELECT *, CHAR_LENGTH(text) <= $max_record_bytes AND REGEXP(text, $plain) AS plain
FROM (
  SELECT *, DECODE(content, 'UTF-8') AS text FROM records
  -- Debezium may say in a header that a row is not new.
  WHERE content IS NOT NULL
    AND headers['__debezium.oldkey'] IS NULL
    AND (headers['__op'] IS NULL OR NOT REGEXP(DECODE(headers['__op'], 'UTF-8'), '(^|"payload":)"?[udt]"?\}?$$'))
    AND (headers['__deleted'] IS NULL OR NOT REGEXP(DECODE(headers['__deleted'], 'UTF-8'), '(^|"payload":)"?true'))
);

-- Most records are plain enough for patterns to find their fields, which is many times faster than parsing them.
CREATE TEMPORARY VIEW found (content, source_topic, source_partition, source_offset, arrived, from_state, taken, to_state, reward, ending, flaw) AS
SELECT content, source_topic, source_partition, source_offset, arrived,
  $found,
  ''
FROM texts WHERE plain;

-- The planner would parse a record again for each mention of a field. It cannot see through UNNEST.
CREATE TEMPORARY VIEW parsed AS
SELECT content, source_topic, source_partition, source_offset, arrived, f.*
FROM (SELECT * FROM texts WHERE NOT plain)
CROSS JOIN UNNEST(ARRAY[ROW(
  $parsed,
  CASE
    WHEN CHAR_LENGTH(text) > $max_record_bytes THEN 'limit: the record is past max_record_bytes'
    WHEN ENCODE(text, 'UTF-8') <> content THEN 'malformed: the record is not valid UTF-8'
    -- In brackets, so that text after the object is noticed.
    WHEN NOT REGEXP(text, '^\s*\{') OR ('[' || text || ']') IS NOT JSON THEN 'malformed: the record is not one JSON object'
    WHEN NOT REGEXP(text, '(?i)"(op|__op|__deleted|$meaningful)"\s*+:') THEN ''
    WHEN JSON_VALUE(text, 'lax $$.__deleted') = 'true' THEN 'skipped'
    WHEN REGEXP(text, '"__op"\s*:') AND COALESCE(JSON_VALUE(text, 'lax $$.__op'), '') NOT IN ('c', 'r') THEN 'skipped'
    WHEN REGEXP(text, '"op"\s*:\s*"[crudtm]"') AND REGEXP(text, '"(before|after)"\s*:\s*(null|"?\{)') THEN 'malformed: the job opens no envelope'
    WHEN REGEXP(text, '(?i)"($meaningful)"\s*:') THEN 'bad_value: the record has weights or endings that the job was not told of'
    ELSE ''
  END
)]) AS f(from_state, taken, to_state, reward, ending, flaw);

CREATE TEMPORARY VIEW checked AS
SELECT *,
  ending IN ($true) AS done,
  CASE
    WHEN flaw <> '' THEN flaw
    WHEN ending NOT IN ($true, $false) THEN 'bad_value: done must be true or false'
    WHEN from_state IS NULL OR taken IS NULL THEN 'missing_field: state or action is missing'
    WHEN to_state IS NULL AND ending NOT IN ($true) THEN 'missing_field: next_state is missing'
    WHEN from_state LIKE '[{%' OR taken LIKE '[{%' OR to_state LIKE '[{%' THEN 'bad_value: a label must not be an object'
    WHEN reward IS NULL THEN 'bad_value: reward is missing or not a number'
    WHEN reward >= $low AND reward <= $high THEN 'ok'
    ELSE 'reward_range: the reward is out of range'
  END AS verdict
FROM (SELECT * FROM found UNION ALL SELECT * FROM parsed);

CREATE TEMPORARY VIEW transitions AS
SELECT from_state, taken, IF(done, '[null]', to_state) AS to_state, done, reward, arrived FROM checked WHERE verdict = 'ok';

EXECUTE STATEMENT SET BEGIN

-- Windows of processing time close even when the input falls silent, and no record is ever late for one.
INSERT INTO counts
SELECT '{"state":' || SUBSTRING(from_state, 2, CHAR_LENGTH(from_state) - 2)
  || ',"action":' || SUBSTRING(taken, 2, CHAR_LENGTH(taken) - 2)
  || ',"next_state":' || SUBSTRING(to_state, 2, CHAR_LENGTH(to_state) - 2)
  || ',"done":' || LOWER(CAST(done AS STRING))
  || ',"count":' || CAST(COUNT(*) AS STRING)
  || ',"reward":' || CAST(AVG(reward) AS STRING)
  || ',"reward_variance":' || CAST(GREATEST(VAR_POP(reward), 0E0) AS STRING) || '}'
FROM TABLE(TUMBLE(TABLE transitions, DESCRIPTOR(arrived), INTERVAL $interval))
GROUP BY window_start, window_end, from_state, taken, to_state, done;

INSERT INTO dead_letters
SELECT content, MAP[
  'reason', ENCODE(SPLIT_INDEX(verdict, ': ', 0), 'UTF-8'),
  'error', ENCODE(SPLIT_INDEX(verdict, ': ', 1), 'UTF-8'),
  'topic', ENCODE(source_topic, 'UTF-8'),
  'partition', ENCODE(CAST(source_partition AS STRING), 'UTF-8'),
  'offset', ENCODE(CAST(source_offset AS STRING), 'UTF-8')
]
FROM checked WHERE verdict NOT IN ('ok', 'skipped');

END;
