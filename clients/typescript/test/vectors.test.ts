import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { pointOf } from "../src/arms.js";
import { Decider, type Question } from "../src/decider.js";
import type { Json } from "../src/fields.js";
import { idText } from "../src/labels.js";
import { Policy } from "../src/policy.js";
import { type Outcome, outcomeRecord } from "../src/records.js";
import { Refused } from "../src/refused.js";
import { parseExactly, type Rollout } from "../src/snapshot.js";
import { UnknownValues } from "../src/unknown.js";
import { PYTHON, ROOT, run } from "./service.js";

type Fields = Record<string, unknown>;
type Found = { gives?: Fields; records?: Fields };
type Case = Found & { ask?: Fields; refused?: string };

interface Vectors {
  usual: Fields;
  points: [string, unknown, number][];
  policies: Record<string, Fields>;
  decisions: { about: string; policy: string; rollout: Partial<Rollout> | null; ask: Fields; cases: Case[] }[];
  outcomes: Case[];
  unknown: { policy: string; learner?: Fields; cases: [Json, [string, string | null][]][] }[];
}

const VECTORS = parseExactly(readFileSync(`${ROOT}/clients/vectors.json`, "utf8")) as Vectors;

function camelCased({ decision_id, ...rest }: Fields): unknown {
  return { ...rest, decisionId: decision_id };
}

function check(wanted: Case, work: () => Found): void {
  const { refused } = wanted;
  if (refused !== undefined) {
    assert.throws(work, (error) => error instanceof Refused && error.message.includes(refused), JSON.stringify(wanted));
    return;
  }
  const found = work();
  for (const part of ["gives", "records"] as const) {
    for (const [name, value] of Object.entries(wanted[part] ?? {})) {
      const rounded = (shares: unknown) => [shares].flat().map((share) => Number(share).toFixed(11));
      const [ours, theirs] = [found[part]?.[name] ?? null, value].map((x) =>
        /probabilit/.test(name) ? rounded(x) : x,
      );
      assert.deepEqual(ours, theirs, `${part} ${name} ${JSON.stringify(ours)} in ${JSON.stringify(wanted)}`);
    }
  }
}

function checkGroup({ usual, policies }: Vectors, group: Vectors["decisions"][number]): void {
  const [snapshot, { rollout }] = [policies[group.policy], group];
  const decider = new Decider(snapshot && new Policy(JSON.stringify({ ...snapshot, rollout })), rollout);
  // The second time, from prepared draws.
  for (const one of [...group.cases, ...group.cases]) {
    check(one, () => {
      const { decided, record } = decider.decide(camelCased({ ...usual, ...group.ask, ...one.ask }) as Question);
      const gives = { ...decided, policy_version: decided.policyVersion, decision_id: decided.decisionId };
      return { gives, records: JSON.parse(record) };
    });
  }
}

test("points", () => {
  for (const [salt, unit, point] of VECTORS.points) assert.equal(pointOf(salt, idText(unit, "unit")), point);
});

for (const group of VECTORS.decisions) test(group.about, () => checkGroup(VECTORS, group));

test("outcomes", () => {
  for (const one of VECTORS.outcomes) {
    check(one, () => ({ records: JSON.parse(outcomeRecord(camelCased(one.ask ?? {}) as Outcome)) }));
  }
});

test("on random and stored policies it answers and records as the Python client does", async () => {
  const command = ["-m", "tests.clients.random_vectors", process.env.SEED ?? "0", "300"];
  const vectors = JSON.parse((await run(PYTHON, command, { cwd: ROOT, maxBuffer: 1 << 28 })).stdout) as Vectors;
  assert.ok(vectors.decisions.flatMap(({ cases }) => cases).filter(({ gives }) => gives?.rule).length > 500);
  for (const group of vectors.decisions) checkGroup(vectors, group);
});

test("a number in a snapshot keeps all its digits, and a text is left alone", () => {
  const document = '[12345678901234567891, "[12345678901234567891]", 0.12345678901234567, 9007199254740991]';
  assert.deepEqual(parseExactly(document), [
    "12345678901234567891",
    "[12345678901234567891]",
    Number("0.12345678901234567"),
    Number.MAX_SAFE_INTEGER,
  ]);
});

test("JavaScript's own values are decided on as they are recorded", () => {
  const decider = new Decider(new Policy(JSON.stringify(VECTORS.policies.tree)), { learned: 1, explorers: 0 });
  const ask = { unit: 2n ** 64n, default: "none", time: new Date(1500) };
  const money = { toJSON: () => "21" };
  const state = { idle_days: money, shop: new Map([["size", 1n]]), sales: Float32Array.of(3, 0), plan: undefined };
  const { decided, record } = decider.decide({ ...ask, state });
  const recorded = JSON.parse(record);
  assert.deepEqual([decided.rule, recorded.unit, recorded.time], [4, "18446744073709551616", 1.5]);
  assert.deepEqual(recorded.state, { idle_days: "21", shop: { size: 1 }, sales: [3, 0] });
  assert.equal(decider.decide({ ...ask, state: { idle_days: Number.NaN, plan: "plus" } }).decided.rule, 1);

  const loop: Fields = { plan: "plus" };
  loop.self = loop;
  const unused = { half: "😀".slice(0, 1), call: () => 1, tags: new Set(), far: 1 / 0, embedding: Array(2000).fill(0) };
  const missed: string[] = [];
  const odd = decider.decide({ ...ask, state: Object.assign(loop, unused) }, (path) => missed.push(path));
  const nothing = { self: null, half: null, call: null, tags: null, far: null };
  assert.deepEqual([odd.decided.rule, JSON.parse(odd.record).state], [1, { ...loop, ...nothing }]);
  assert.deepEqual(missed, ["state.self", "state.half", "state.call", "state.tags"]);
  const ruleFor = (idle_days: number | null) => decider.decide({ ...ask, state: { idle_days } }).decided.rule;
  assert.deepEqual([ruleFor(1 / 0), ruleFor(-1 / 0)], [ruleFor(null), ruleFor(null)]);
  assert.throws(() => decider.decide({ ...ask, state: unused.half }), /not valid Unicode/);
  assert.throws(() => decider.decide({ ...ask, state, alowed: [] } as Question), /no argument 'alowed'/);
});

test("a document that is no snapshot, or a newer one, is refused", () => {
  const broken = (changes: Fields) => () => new Policy(JSON.stringify({ ...VECTORS.policies.tree, ...changes }));
  assert.throws(broken({ format: 3 }), /has format 3/);
  assert.throws(broken({ splits: [{ field: "plan", yes: 0, no: -1 }] }), /do not form one tree/);
  assert.throws(broken({ fallback: { actions: ["a"], probabilities: [0.5] } }), /sum 1/);
  assert.throws(broken({ states: undefined }), /not a policy snapshot/);
});

test("values that a policy was not learned on are counted, and named once", () => {
  for (const { policy: name, learner, cases } of VECTORS.unknown) {
    const snapshot = VECTORS.policies[name] as Fields;
    const policy = new Policy(
      JSON.stringify({ ...snapshot, learner: { ...(snapshot.learner as Fields), ...learner } }),
    );
    for (const [state, wanted] of cases) {
      const warnings: string[] = [];
      const unknown = new UnknownValues((message) => warnings.push(message));
      const decider = new Decider(policy, undefined, unknown);
      for (const unit of [1, 2]) decider.decide({ state, unit, default: "none" } as Question);
      const counts = wanted.map(([field, value]) => ({ field, value, count: 2 }));
      assert.deepEqual([...unknown.counts.values()], counts, JSON.stringify(state));
      assert.equal(warnings.length, wanted.length);
    }
  }
});
