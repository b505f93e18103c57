"""`spdstream evaluate`."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from spdstream.cli import settings, wiring
from spdstream.cli.printing import print_json, progress_bar, warn
from spdstream.cli.reading import Reading, log_paths
from spdstream.cli.sampling import sampled
from spdstream.forecast.checks import with_doubts
from spdstream.forecast.estimate import Estimate, lift_warnings
from spdstream.forecast.fingerprint import Fingerprint
from spdstream.forecast.holdout import Holdout
from spdstream.policy import Policy
from spdstream.runtime.threads import CORES


class Contest(NamedTuple):
    """`policy` and `baseline` are under the log's names for their fields. `seen` is whether one was fitted on it."""

    policy: Policy
    baseline: Policy | None
    reading: Reading
    holdout: Holdout
    lift: Estimate
    warnings: list[str]
    seen: bool


def run_evaluate(given: settings.Evaluate, path: Path, logs: Sequence[str], as_json: bool) -> None:
    policy = Policy.load(path)
    found = judged(as_learned(given, policy), policy, logs)
    for text in found.warnings:
        warn(text)
    if as_json:
        return print_json(found.reading.summary() | asdict(found.lift) | {"warnings": found.warnings})
    text = str(found.lift)
    text = text.replace("fresh transitions", "transitions, not all of them fresh") if found.seen else text
    over_usual = () if found.lift.problem else filter(None, [found.lift.over_usual(), found.lift.assumption()])
    return print(*found.reading.lines(), f"{text[0].upper()}{text[1:]}.", *over_usual, sep="\n")


def judged(given: settings.Evaluate, policy: Policy, logs: Sequence[str], baseline: Policy | None = None) -> Contest:
    """The forecast on some logs, which are read with the flags that the policy was fitted with, if those fit."""
    CORES.most = given.threads
    paths = log_paths(logs)
    mapping = {name: value for name, value in policy.snapshot.mapping.items() if name not in given.model_fields_set}
    try:
        reading, holdout, fingerprint = _read(settings.Evaluate(**dict(given) | mapping), policy, paths)
    except ValueError as error:
        # This log may name its fields otherwise than the one that the policy was fitted on.
        if not mapping or not all(map(os.path.isfile, paths)):
            raise
        try:
            reading, holdout, fingerprint = _read(given, policy, paths)
        except ValueError:
            raise error from None
        warn(f"the flags that the policy was fitted with do not fit this log, and were left out: {error}")
    doubts = reading.doubts()
    policy, baseline = _reading_as(policy, given), baseline and _reading_as(baseline, given)
    with progress_bar("Forecasting") as progress:
        lift = with_doubts(holdout.evaluation(policy, baseline)(progress), doubts)
    warnings = reading.reader.notes + [doubt.text for doubt in doubts] + lift_warnings(lift)
    if seen := fingerprint.holds(policy.snapshot.fingerprint):
        warnings.append("this log holds rows that the policy was fitted on, so the lift is flattered")
    elif not policy.snapshot.fingerprint and holdout.transitions == policy.transitions:
        warnings.append("this log is as long as the policy's own; if it is the same, the lift is flattered")
    if baseline and fingerprint.holds(baseline.snapshot.fingerprint):
        warnings.append("this log holds rows that the old policy was fitted on, which flatters that policy")
    return Contest(policy, baseline, reading, holdout, lift, warnings, seen)


def _reading_as(policy: Policy, given: settings.Evaluate) -> Policy:
    """A binned policy under this log's names for its fields."""
    return policy.amended(recipe={"fields": given.state, "bins": given.bin}) if given.bin else policy


def _read(given: settings.Evaluate, policy: Policy, paths: list[str]) -> tuple[Reading, Holdout, Fingerprint]:
    learner = policy.snapshot.learner
    holdout = Holdout.for_policy(policy, wiring.limits(given), bool(given.cluster))
    fingerprint = Fingerprint()
    with sampled(given, paths) as (given, paths):
        reading = Reading(given, paths, gamma=learner.get("gamma"), look_ahead=learner.get("look_ahead"))
        for batch in reading.batches(holdout.refusals):
            holdout.add(batch, given.categories)
            fingerprint.add(batch)
    return reading, holdout, fingerprint


def as_learned(given: settings.Evaluate, policy: Policy) -> settings.Evaluate:
    """States are built as they were for the policy."""
    if inputs := policy.lookup.inputs:
        learned = {"features": inputs, "categories": policy.lookup.categories}
        return given if given.features else given.model_copy(update=learned)
    if given.features:
        raise ValueError("the policy is a table, so it takes no --features")
    if (recipe := policy.recipe) is None:
        return given
    state = given.state or list(recipe.fields)
    if len(state) != len(recipe.fields):
        raise ValueError(f"the policy's state has the fields {', '.join(recipe.fields)}; --state must name as many")
    bins = {new: list(recipe.bins[old]) for old, new in zip(recipe.fields, state, strict=True) if old in recipe.bins}
    return given.model_copy(update={"state": state, "bin": bins})
