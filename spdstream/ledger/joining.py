"""The join: which decision follows which, and which one each outcome belongs to. No other code places money.

Each query reads some rows and gives them back with further columns. Nothing depends on the order of arrival. They run
on DuckDB for the rows that new records touch, and on Spark for all, so keep to the SQL that the two share.
"""

# A record without an id is known by where it was read. A decision's id with another action is no repeat but a conflict.
_PLACE = "source || chr(0) || position || chr(0) || epoch_us(time)"
STEP_ID = f"key_of(kind || unit_key || chr(0) || action || chr(0) || coalesce(decision_id, {_PLACE}))"
OUTCOME_ID = f"key_of(unit_key || chr(0) || coalesce(outcome_id, {_PLACE}))"
NAMES = """
    CASE WHEN decision_id IS NOT NULL THEN hash(decision_id) END AS name,
    CASE WHEN decision_id IS NOT NULL THEN hash(unit_key || chr(0) || decision_id) END AS own_name"""
OF_A_STEP = f"{STEP_ID} AS id, unit IS NULL AS is_nameless, strlen(state) + strlen(draw) AS size"
# The order of a unit's decisions within one moment.
ORDER = "length(decision_id), decision_id, CASE WHEN decision_id IS NULL THEN position END, id"
NEVER = "CAST('Infinity' AS DOUBLE)"


def with_conflicts(steps: str) -> str:
    """`steps` must hold all or none of the decisions that a unit has under one id.

    A refused decision is `superseded` once it has been mended and sent again.
    """
    accepted = "count(CASE WHEN kind = 'decision' THEN own_name END) OVER (PARTITION BY unit_key, own_name)"
    return f"(SELECT *, {accepted} > 1 AS conflict, kind = 'refused' AND {accepted} > 0 AS superseded FROM {steps})"


def with_links(steps: str) -> str:
    """`steps` must hold each unit's decisions from some one on."""
    return f"""(
        SELECT *, lead(id) OVER later AS next_id, coalesce(lead(time) OVER later, {NEVER}) AS next_time,
            coalesce(lead(size) OVER later, 0) AS next_size,
            coalesce(lead(kind = 'refused') OVER later, false) AS next_refused
        FROM {steps} WINDOW later AS (PARTITION BY unit_key, superseded ORDER BY time, {ORDER}))"""


def with_places(outcomes: str, steps: str) -> str:
    """An outcome goes to the decision of its unit that it names, or to the only one of that name, or by its `reach`.

    `reach` is its time, or the end of its day if it has only a date. `steps` must hold every decision that it could
    go to. The experiment counts it for its `owner`, at the time `booked`. A decision from before the ledger has no
    unit's text and no id, so a name that is not found may be its own.
    """
    return f"""(
        WITH live AS (SELECT * FROM {steps} WHERE NOT superseded),
        own AS (
            SELECT id, name, own_name FROM live WHERE name IS NOT NULL
            QUALIFY row_number() OVER (PARTITION BY own_name ORDER BY time, id) = 1
        ),
        sole AS (SELECT name, max(id) AS id FROM own GROUP BY name HAVING count(*) = 1),
        latest AS (
            SELECT unit_key, moment, step AS id FROM (
                SELECT unit_key, moment, id, last_value(id IGNORE NULLS) OVER (
                    PARTITION BY unit_key ORDER BY moment, id NULLS LAST ROWS UNBOUNDED PRECEDING
                ) AS step
                FROM (
                    SELECT unit_key, time AS moment, id FROM live WHERE next_time > time
                    UNION ALL SELECT DISTINCT unit_key, reach, NULL FROM {outcomes}
                )
            ) WHERE id IS NULL
        )
        SELECT paid.*, live.id AS step, live.time AS decided, live.action AS action,
            coalesce(live.unit_key, paid.unit_key) AS owner, coalesce(own.id, sole.id) IS NOT NULL AS is_named,
            CASE WHEN coalesce(own.id, sole.id) IS NOT NULL THEN live.time ELSE greatest(paid.time, live.time) END
                AS booked
        FROM {outcomes} AS paid
        LEFT JOIN own ON own.own_name = paid.own_name
        LEFT JOIN sole ON sole.name = paid.name
        LEFT JOIN latest ON latest.unit_key = paid.unit_key AND latest.moment = paid.reach
        LEFT JOIN (SELECT id FROM live WHERE is_nameless) AS nameless ON nameless.id = latest.id
        LEFT JOIN live
            ON live.id = coalesce(own.id, sole.id, nameless.id, CASE WHEN paid.name IS NULL THEN latest.id END)
    )"""


def sums(payments: str) -> str:
    """What each step was paid, and whether it was said to end its episode."""
    return f"(SELECT step, fsum(reward) AS reward, bool_or(done) AS done FROM {payments} GROUP BY step)"
