import json

import pytest
from fastapi import FastAPI

from spdstream.deciding.records import TAG, DecisionRecord, OutcomeRecord
from spdstream.web import bodies, schemas
from spdstream.web.openapi import name_schemas, named


def description(*gives):
    app = FastAPI()
    name_schemas(app)
    for place, schema in enumerate(gives):
        app.get(f"/{place}", openapi_extra=bodies.described(gives=schema))(lambda: None)
    assert json.dumps(app.openapi()) == json.dumps(app.openapi())
    return app.openapi()


def test_each_schema_lists_the_fields_that_the_code_reads():
    found = description(schemas.QUESTION, schemas.TO_DECIDE, schemas.OUTCOME, schemas.RECORDS)["components"]["schemas"]
    shapes = {"ActRequest": bodies.Question, "DecideRequest": bodies.ToDecide, "Outcome": bodies.Outcome}
    for name, shape in (shapes | {"DecisionRecord": DecisionRecord, "OutcomeRecord": OutcomeRecord}).items():
        assert set(found[name]["properties"]) - {TAG} == set(shape.__struct_fields__)
    assert {"type": "object", "additionalProperties": True} in found["State"]["anyOf"]


def test_a_route_needs_no_named_schema_and_a_name_means_one_schema():
    answer = description(None)["paths"]["/0"]["get"]["responses"]["200"]["content"]["application/json"]
    assert answer["schema"] == {"type": "object", "additionalProperties": True}
    with pytest.raises(ValueError, match="two different schemas are named Same"):
        description(named("Same", schemas.TEXT), named("Same", schemas.FLAG))
