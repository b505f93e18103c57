"""What the routes take and give, as `/openapi.json` describes it."""

from spdstream.data.limits import Reason
from spdstream.deciding.arms import ARMS
from spdstream.policy.snapshot import BudgetUse, Rollout, Snapshot, Solve
from spdstream.web.openapi import Schema, any_of, list_of, map_of, named, one_or_many, or_null, record, schema_of

INTEGER: Schema = {"type": "integer"}
NUMBER: Schema = {"type": "number"}
FLAG: Schema = {"type": "boolean"}
TEXT: Schema = {"type": "string"}
OBJECT: Schema = {"type": "object"}
_OPEN: Schema = {"additionalProperties": True}  # it may hold more than is listed
_SHARE = NUMBER | {"minimum": 0, "maximum": 1}
_PERIOD = INTEGER | {"minimum": 0}

_PART = any_of(TEXT, NUMBER, FLAG)
_ID = named("Id", any_of(TEXT, INTEGER) | {"description": '42 and "42" are one id.'})
_ACTION = named("Action", one_or_many(_PART) | {"description": "An answer spells it as the request did."})
_STATE = named(
    "State",
    any_of(OBJECT, _PART, list_of(or_null(_PART))) | {"description": "Raw fields, which may be nested, or a label."},
)
_TIME = named("Time", any_of(NUMBER, TEXT) | {"description": "ISO 8601, or seconds or milliseconds since 1970."})
_ARM = named("Arm", TEXT | {"enum": list(ARMS)})
_ALLOWED = list_of(_ACTION) | {"minItems": 1}
_ROLLOUT = schema_of(Rollout)

PROBLEM = named("Problem", record({"detail": TEXT}, reason=TEXT | {"enum": [reason.value for reason in Reason]}))
ACCEPTED = named("Accepted", record({"accepted": INTEGER}))
HEALTH = named("Health", record({"status": TEXT}))

_TRANSITION = record(
    {"state": _STATE, "action": _ACTION, "reward": NUMBER},
    next_state=or_null(_STATE),
    done=FLAG,
    count=INTEGER | {"minimum": 1},
    reward_variance=NUMBER | {"minimum": 0},
)
_ROW = {"type": "array", "prefixItems": [_STATE, _ACTION, or_null(_STATE), NUMBER, FLAG], "minItems": 4, "maxItems": 5}
TRANSITIONS = one_or_many(any_of(named("Transition", _TRANSITION | _OPEN), named("TransitionRow", _ROW)))

QUESTION = named("ActRequest", record({"state": _STATE}, default=_ACTION, allowed=_ALLOWED, period=_PERIOD))
DECISION = named(
    "Decision", record({"action": _ACTION, "probability": NUMBER, "policy_version": INTEGER, "fallback": FLAG})
)
TO_DECIDE = named(
    "DecideRequest",
    record(
        {"unit": _ID, "state": _STATE, "default": _ACTION},
        allowed=_ALLOWED,
        time=_TIME,
        period=_PERIOD,
        decision_id=_ID,
    ),
)
DECIDED = named(
    "Decided",
    record(
        {
            "action": _ACTION,
            "probability": NUMBER,
            "arm": _ARM,
            "policy_version": INTEGER,
            "decision_id": TEXT,
            "rule": or_null(INTEGER),
            "reason": TEXT,
        }
    ),
)
_OF_AN_OUTCOME = {"done": FLAG, "id": _ID, "decision_id": _ID, "metrics": map_of(NUMBER)}
OUTCOME = named("Outcome", record({"unit": _ID, "reward": NUMBER}, time=_TIME, **_OF_AN_OUTCOME))

_DECISION_RECORD = record(
    {"spdstream": TEXT | {"const": "decision"}, "unit": _ID, "time": _TIME, "state": _STATE, "action": _ACTION},
    decision_id=_ID,
    arm=_ARM,
    policy_version=INTEGER,
    default=_ACTION,
    allowed=_ALLOWED,
    actions=list_of(_ACTION),
    probabilities=list_of(_SHARE),
    shares=list_of(_SHARE) | {"minItems": 2, "maxItems": 2},
    value=NUMBER,
    period=_PERIOD,
    phase=INTEGER,
    probability=_SHARE,
    past=map_of(or_null(NUMBER)),
)
_OUTCOME_RECORD = record(
    {"spdstream": TEXT | {"const": "outcome"}, "unit": _ID, "time": _TIME}, reward=NUMBER, **_OF_AN_OUTCOME
)
RECORDS = list_of(any_of(named("DecisionRecord", _DECISION_RECORD), named("OutcomeRecord", _OUTCOME_RECORD)))

SNAPSHOT = schema_of(Snapshot)
SHARE = named("RolloutRequest", record({"share": any_of(_SHARE, TEXT | {"const": "auto"})}))
PIN = named("PinRequest", record({"version": INTEGER | {"minimum": 1}}))
_SERVING = {"policy_version": INTEGER, "pinned": or_null(INTEGER)}
PINNED = named("Pinned", record(_SERVING))
ROLLED_OUT = named("RolledOut", record(_SERVING | {"rollout": _ROLLOUT}))

_INTERVAL = dict.fromkeys(("lift", "lift_low", "lift_high"), or_null(NUMBER))
_FORECAST = named("Forecast", record({}, **_INTERVAL, transitions=INTEGER, problem=or_null(TEXT)) | _OPEN)
_KEPT = record(
    {"version": INTEGER},
    published_at=or_null(TEXT),
    bytes=INTEGER,
    transitions=or_null(INTEGER),
    change=or_null(NUMBER),
    lift=or_null(_FORECAST),
)
SNAPSHOTS = named("Snapshots", record(_SERVING | {"snapshots": list_of(named("KeptSnapshot", _KEPT | _OPEN))}))

_CHOICE = {"action": TEXT, "probability": NUMBER}
_STATE_ROW = record(
    _CHOICE
    | {"state": TEXT, "period": or_null(INTEGER), "logged_action": or_null(TEXT)}
    | dict.fromkeys(("differs", "by_default"), FLAG)
    | dict.fromkeys(("visits", "value", "share"), NUMBER)
    | dict.fromkeys(("logged_share", "gain", "evidence", "departs"), or_null(NUMBER))
    | dict.fromkeys(("choices", "defaults"), list_of(record(_CHOICE)))
)
_ROWS = list_of(named("StateRow", _STATE_ROW))
_COMPARED = {"against": TEXT | {"enum": ["default", "log"]}, "departs": or_null(NUMBER), "reads_the_past": FLAG}
STATES = named(
    "StatePage", record({"rules": FLAG, "policy_version": INTEGER, "total": INTEGER, "states": _ROWS} | _COMPARED)
)

_ONLY = or_null(TEXT | {"const": "outcomes"})
STRETCH = named("VoidRequest", record({"since": _TIME, "until": _TIME}, only=_ONLY, undo=FLAG))
_VOIDS = list_of(named("Void", record({"since": TEXT, "until": TEXT, "only": _ONLY})))
VOIDS = named("Voids", record({"voids": _VOIDS}))
LOSS = named("Loss", record({"damage": TEXT, "voids": _VOIDS}))
FILED = named("Filed", record({"skipped": or_null(map_of(INTEGER))}))
ERASED = named("Erased", record({"erased": FLAG}))
UNITS = named("EraseRequest", record({"units": list_of(_ID) | {"minItems": 1}}))
ERASED_UNITS = named("ErasedUnits", record({"erased": FLAG, "unknown": list_of(TEXT)}))
_PAST = {"time": TEXT, "decision_id": or_null(TEXT), "void": FLAG}
_WHY = {"rule": or_null(INTEGER), "reason": TEXT, "barred": list_of(TEXT)}
_PAST_DECISION = record(_PAST | _WHY | {"arm": or_null(_ARM), "conflict": FLAG})
_PAST_OUTCOME = record(_PAST | {"id": or_null(TEXT), "reward": NUMBER, "done": FLAG, "metrics": map_of(NUMBER)})
_STORY = {
    "unit": TEXT,
    "arm": or_null(_ARM),
    "decisions": list_of(named("PastDecision", _PAST_DECISION | _OPEN)),
    "outcomes": list_of(named("PastOutcome", _PAST_OUTCOME)),
    "earlier_records": INTEGER,
    "later_records": INTEGER,
}
STORY = named("Story", record(_STORY))

_EXPERIMENT = record(
    dict.fromkeys(("verdict", "why", "guard"), TEXT) | {"phase": INTEGER},
    **_INTERVAL,
    **dict.fromkeys(("rate", "rate_low", "rate_high", "period"), or_null(NUMBER)),
    detectable=map_of(NUMBER),
    units=map_of(INTEGER),
    wrong_sizes=FLAG,
    problem=or_null(TEXT),
)
_POLICY = record(
    {"created_at": TEXT, "transitions": INTEGER},
    learner=OBJECT,
    solve=or_null(schema_of(Solve)),
    budgets=list_of(schema_of(BudgetUse)),
    gate=or_null(TEXT),
    pinned=or_null(INTEGER),
    notes=list_of(TEXT),
    rollout=or_null(_ROLLOUT),
)
_RECORDING = record(dict.fromkeys(("waiting", "lost", "expected", "found"), INTEGER) | {"trouble": or_null(TEXT)})
_REFUSED = record({"at": TEXT, "route": TEXT, "code": INTEGER, "error": TEXT, "count": INTEGER})
_IGNORED = record({"at": TEXT, "warning": TEXT})
_REQUESTS = record(
    {"refused": INTEGER, "recent": list_of(_REFUSED), "ignored": list_of(_IGNORED)}, unknown=map_of(INTEGER)
)
_STATUS = record(
    dict.fromkeys(("transitions", "rejected", "policy_version", "lag"), INTEGER)
    | {"role": TEXT, "healthy": FLAG, "trouble": map_of(TEXT), "recording": named("Recording", _RECORDING)}
    | {"policy": or_null(named("PolicySummary", _POLICY | _OPEN))},
    experiment=or_null(named("Experiment", _EXPERIMENT | _OPEN)),
    lift=or_null(_FORECAST),
    requests=named("Requests", _REQUESTS),
    rejected_by_reason=map_of(INTEGER),
    skipped=map_of(INTEGER),
    warnings=list_of(TEXT),
)
STATUS = named("Status", _STATUS | _OPEN)
