"""`spdstream fit`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from spdstream.cli import settings, wiring
from spdstream.cli.printing import counted, print_json, progress_bar, shown, warn
from spdstream.cli.profile import print_help
from spdstream.cli.reading import Reading, log_paths, readable_twice
from spdstream.cli.sampling import sampled
from spdstream.cli.splitting import holdout_splitter
from spdstream.cli.wiring import remembered
from spdstream.data.labels import label_key, printable
from spdstream.data.limits import Reason, Refused
from spdstream.forecast.checks import with_doubts
from spdstream.forecast.comparison import Arm, Comparison
from spdstream.forecast.estimate import lift_warnings, verdict_on
from spdstream.forecast.fingerprint import Fingerprint
from spdstream.forecast.holdout import Holdout
from spdstream.learners.discounting import Discounting
from spdstream.policy import Policy
from spdstream.policy.render.difference import difference
from spdstream.policy.render.memory import memory_lines, memory_status
from spdstream.policy.render.numbers import with_interval
from spdstream.policy.render.rules import fields_that_matter
from spdstream.policy.render.table import lookalikes_warning, raw_states_warning, verdict
from spdstream.runtime.storage import write_archive
from spdstream.runtime.threads import CORES

_THIN = 10  # samples of a pair
_TERMINALS_SHOWN = 8
_GROUPS_SHOWN = 5
_LITTLE_CHANGE = 0.005  # of the decisions
_UNSEEN_PART = "The policy has not seen that part; fit without --holdout to use it too."


def run_fit(
    given: settings.Fit,
    logs: Sequence[str],
    output: str,
    save_learner: Path | None,
    holdout: float | None,
    as_json: bool,
) -> None:
    CORES.most = given.threads
    paths = log_paths(logs)
    _check_outputs([*paths, *given.outcomes], [path for path in (output, save_learner) if path and path != "-"])
    with sampled(given, paths, 2 * given.sample_size) as (given, names):
        _fit(given, names, output, save_learner, holdout, as_json)


def _fit(
    given: settings.Fit, names: list[str], output: str, save_learner: Path | None, holdout: float | None, as_json: bool
) -> None:
    limits = wiring.limits(given)
    learner, clustered = wiring.learner(given, limits), bool(given.cluster)
    by_time = Discounting(getattr(learner, "gamma", 0), given.look_ahead)
    fresh, fingerprint, comparison = Holdout(limits, by_time, clustered), Fingerprint(), Comparison()
    with (
        readable_twice(names) if holdout else nullcontext(names) as paths,
        _helping(given, names[0], quiet=as_json or output == "-"),
    ):
        reading = Reading(given, paths, names)
        first_pass = Reading(given, paths, names).batches(learner.refusals)
        parted = holdout_splitter(first_pass, holdout, clustered) if holdout else None
        for batch in reading.batches(learner.refusals):
            if reading.stateless:
                comparison.add(batch)
            if parted:
                batch, held = parted(batch)
                fresh.add_earlier(batch, given.categories)
                fresh.add(held, given.categories)
            learner.learn_many(batch)
            fingerprint.add(batch)
            learner.catch_up()

    learner.set_censored(reading.stages.joiner.censored())
    with progress_bar("Fitting") as progress:
        policy = learner.policy(progress=progress).amended(
            recipe=reading.stages.mapper.recipe, mapping=remembered(given), fingerprint=fingerprint.marks()
        )
    if learner.trouble and not policy.transitions:
        raise ValueError(learner.trouble)
    if save_learner:
        write_archive(save_learner, {"learner": learner.dump(), "decoder": {"meaning": reading.fields.meaning()}})
    doubts = reading.doubts()
    with progress_bar("Forecasting") as progress:
        lift = with_doubts(fresh.evaluation(policy)(progress), doubts) if holdout else None
    grave = [doubt.text for doubt in doubts] + _policy_warnings(policy, given) + lift_warnings(lift)
    grave += filter(None, [learner.trouble])
    arms, unsafe = comparison.arms() if reading.stateless else [], any(doubt.unsafe for doubt in doubts)
    warnings, advice = reading.reader.notes + grave, verdict_on(lift, grave, _compared(arms, unsafe, bool(grave)))
    for text in warnings:
        warn(text)
    if output == "-":
        return print_json(policy.snapshot)
    policy.save(output)
    coverage, change = _coverage(policy), difference(policy.logged(), policy)
    if as_json:
        parts = {
            "budgets": policy.snapshot.budgets,
            "lift": lift,
            "warnings": warnings,
            "verdict": advice,
            "output": output,
            "change": change.share,
            "memory": memory_status(policy),
        } | ({"comparison": [arm._asdict() for arm in arms]} if arms else {})
        return print_json(reading.summary() | coverage | parts)
    print(
        *reading.lines(),
        *(_comparison_lines(arms, unsafe) if arms else ()),
        *(() if arms else _rule_lines(policy, coverage) if policy.rules else _table_lines(coverage, change.share)),
        *map(printable, change.lines("the log", _GROUPS_SHOWN)),
        *_budget_lines(policy),
        *map(printable, memory_lines(policy)),
        sep="\n",
    )
    if lift:
        print(f"On the held-out {'clusters' if clustered else 'end'}: {lift}.")
        print(*[] if lift.problem else filter(None, [lift.over_usual(), lift.assumption()]), _UNSEEN_PART, sep="\n")
    return print(printable(f"Wrote {output}. Read it with: spdstream show {output}"), advice, sep="\n")


def _check_outputs(logs: Sequence[str], outputs: Sequence[str | Path]) -> None:
    for output in map(Path, outputs):
        if not output.resolve().parent.is_dir() or output.is_dir():
            raise ValueError(f"{output} cannot be written: it must be a file in a folder that exists")
        if output.is_file() and any(log != "-" and output.samefile(log) for log in logs):
            raise ValueError(f"{output} is one of the logs, and would be overwritten")


@contextmanager
def _helping(given: settings.Fit, path: str, quiet: bool) -> Iterator[None]:
    """When the fields cannot be told, show what the file holds before the error."""
    try:
        yield
    except Refused as error:
        if error.reason == Reason.MISSING_FIELD and "fields found" in str(error) and os.path.isfile(path) and not quiet:
            print_help(given, path)
        raise


def _coverage(policy: Policy) -> dict[str, Any]:
    entries = [entry for entry in policy.snapshot.states if not entry.period]
    tried = [[count for count in entry.logged if count] for entry in entries]
    of_rules = {"rules": len(entries), "importance": policy.snapshot.importance} if policy.rules else {}
    return of_rules | {
        "states": len(entries),
        "actions": len(policy.snapshot.fallback.actions),
        "pairs": sum(map(len, tried)),
        "thin_pairs": sum(count < _THIN for counts in tried for count in counts),
        "states_with_one_action": sum(len(counts) == 1 for counts in tried),
        "states_that_differ": sum(verdict(entry).differs for entry in entries),
        "terminal_states": policy.terminal_states,
        "converged": policy.converged,
    }


def _compared(arms: list[Arm], unsafe: bool, doubted: bool) -> str | None:
    if unsafe:
        return "the log is unsafe to judge by until the warnings are answered"
    if len(arms) < 2 or any(arm.high is None or arm.high >= 0 for arm in arms[1:]):
        return None
    others = shown(arms[1].action) if len(arms) == 2 else "each other action"
    caveat = "but the warnings cast doubt on that" if doubted else "which holds if the actions were drawn at random"
    return f"{shown(arms[0].action)} earned more than {others} beyond chance, {caveat}"


def _comparison_lines(arms: list[Arm], unsafe: bool) -> list[str]:
    lines = ["No state was named, so the actions are compared over all rows. To target, name fields with --features."]
    for arm in arms:
        line = f"  {shown(arm.action)}: mean reward {_four_digits(arm.mean)} in {counted(arm.rows, 'row')}"
        if arm.difference is not None and arm.low is not None and arm.high is not None:
            gap, interval = with_interval(arm.difference, arm.low, arm.high)
            line += f"; {'UNSAFE ' * unsafe}{gap} against {shown(arms[0].action)} (95% interval {interval})"
            line += ", which may be chance" * (arm.high >= 0)
        elif arm is not arms[0]:
            line += "; too little data to compare"
        lines.append(f"{line}.")
    return lines


def _four_digits(number: float) -> str:
    return f"{float(f'{number:.4g}'):,.0f}" if abs(number) >= 1000 else f"{number:.4g}"


def _rule_lines(policy: Policy, coverage: dict[str, Any]) -> list[str]:
    return [
        f"The policy has {counted(coverage['rules'], 'rule')} for {counted(coverage['actions'], 'action')}.",
        shown(fields_that_matter(policy)),
    ]


def _table_lines(coverage: dict[str, Any], changed: float | None) -> list[str]:
    states, actions, pairs, terminal = (coverage[key] for key in ("states", "actions", "pairs", "terminal_states"))
    lines = [
        f"The log covers {counted(states, 'state')} and {counted(actions, 'action')}, in {counted(pairs, 'pair')} "
        f"of a possible {states * actions:,}.",
        f"  Pairs seen under {_THIN} times: {coverage['thin_pairs']:,}. "
        f"States with one logged action, and so no choice: {coverage['states_with_one_action']:,}.",
    ]
    if terminal:
        more = f" and {len(terminal) - _TERMINALS_SHOWN:,} more" if len(terminal) > _TERMINALS_SHOWN else ""
        lines.append(f"  Taken as terminal, as never left: {', '.join(map(shown, terminal[:_TERMINALS_SHOWN]))}{more}.")
    else:
        lines.append("  No state was taken as terminal.")
    if coverage["states_that_differ"]:
        lines.append(
            f"The policy departs from the log's usual action in {counted(coverage['states_that_differ'], 'state')}."
        )
    elif (changed or 0) < _LITTLE_CHANGE:
        lines.append("The policy keeps the log's usual action in every state.")
    return lines


def _budget_lines(policy: Policy) -> list[str]:
    lines = []
    for budget in policy.snapshot.budgets:
        price = f"one more unit would earn {budget.price:.4g}" if budget.price is not None else "it cannot be met"
        lines.append(printable(f"  Budget {budget.name}: uses {budget.use:.4g} of {budget.limit:g}; {price}."))
    return lines


def _policy_warnings(policy: Policy, given: settings.Fit) -> list[str]:
    warnings = list(filter(None, [raw_states_warning(policy), lookalikes_warning(policy), *policy.snapshot.notes]))
    if not policy.converged:
        warnings.append("the solver did not converge; the snapshot's `solve` says how near it came")
    known = set(map(label_key, policy.snapshot.fallback.actions))
    for budget in given.budgets:
        if absent := [action for action in budget.costs if label_key(action) not in known]:
            warnings.append(f"the budget {budget.name} names actions that the log never took: {', '.join(absent)}")
    return warnings + [
        f"the logged actions cannot meet the budget {use.name}; this is the nearest policy"
        for use in policy.snapshot.budgets
        if not use.met
    ]
