/** The document that a policy is sent as. docs/formats.md describes each field. */

import { isList, type Label } from "./labels.js";

export const RULES_FORMAT = 2;

export interface Choice {
  actions: readonly Label[];
  probabilities: readonly number[];
}

export interface Entry extends Choice {
  state: Label;
  value: number;
  period?: number | null;
  logged?: readonly number[];
  scores?: readonly (number | null)[];
  gain?: number | null;
  optimistic?: readonly number[];
  candidate?: readonly number[];
}

export interface Split {
  field: string;
  yes: number;
  no: number;
  at?: number | null;
  among?: readonly string[];
  missing?: boolean;
}

export interface Recipe {
  fields: readonly string[];
  bins?: Record<string, readonly number[]>;
}

/** A limit on how often one unit may get some actions. Each of `parts` is a place and a text. */
export interface Cap {
  name: string;
  actions?: readonly string[];
  parts?: readonly (readonly [number, string])[];
}

export interface Rollout {
  learned: number;
  explorers: number;
  salt: string;
  phase: number;
  caps: readonly Cap[];
}

export interface Snapshot {
  format: number;
  version: number;
  created_at: string;
  learner: {
    horizon?: number | null;
    features?: readonly string[];
    with_missing?: readonly string[];
    texts?: Readonly<Record<string, readonly string[]>>;
    fractions?: readonly unknown[];
  };
  untried_share?: number;
  recipe?: Recipe | null;
  gate?: string | null;
  states: readonly Entry[];
  terminal?: readonly Label[];
  fallback: Choice;
  splits?: readonly Split[];
  rollout?: Partial<Rollout> | null;
  /** Only the learner can apply `policy`, the rules that read a unit's past. */
  memory?: { policy?: object | null } | null;
}

const HAS_LONG_INTEGER = /[[,:\s]-?\d{16,}\s*[,\]}]/;
const TEXT_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** `JSON.parse`, except that an integer too long for a number becomes its digits, which are the same label. */
export function parseExactly(document: string): unknown {
  if (!HAS_LONG_INTEGER.test(document)) return JSON.parse(document);
  const isInexact = (token: string) => /^-?\d{16,}$/.test(token) && String(Number(token)) !== token;
  return JSON.parse(document.replace(TEXT_OR_NUMBER, (token) => (isInexact(token) ? `"${token}"` : token)));
}

export function readRollout(given: Partial<Rollout> | null | undefined): Rollout {
  const { learned = 0.1, explorers = 0.1, salt = "spdstream", phase = 0, caps = [] } = given ?? {};
  if (![learned, explorers].every((share) => typeof share === "number" && share >= 0 && share <= 1)) {
    throw new Error("the rollout's shares must be from 0 to 1");
  }
  return { learned, explorers, salt, phase, caps };
}

export function readSnapshot(document: string): Snapshot {
  const snapshot = parseExactly(document) as Snapshot | null;
  if (typeof snapshot?.format !== "number") throw new Error("not a policy snapshot: it has no format");
  if (snapshot.format !== 1 && snapshot.format !== RULES_FORMAT) {
    throw new Error(`the snapshot has format ${snapshot.format}, and this client reads up to ${RULES_FORMAT}`);
  }
  const fault = faultOf(snapshot);
  if (fault) throw new Error(`not a policy snapshot: ${fault}`);
  return snapshot;
}

function faultOf(snapshot: Snapshot): string | undefined {
  const { version, learner, states, fallback } = snapshot;
  if (!Number.isInteger(version) || !learner || !isList(states) || !isList(fallback?.actions)) {
    return "it needs a version, a learner, states and a fallback";
  }
  for (const [place, entry] of states.entries()) {
    const columns = [entry.logged, entry.scores, entry.optimistic, entry.candidate];
    if (!isDistribution(entry) || columns.some((column) => column?.length && column.length !== entry.actions.length)) {
      return `states[${place}] needs one probability per action, sum 1`;
    }
    if ((entry.period ?? 0) >= (learner.horizon ?? 1)) return `the period of states[${place}] is past the horizon`;
  }
  if (fallback.actions.length && !isDistribution(fallback)) {
    return "the fallback needs one probability per action, sum 1";
  }
  return snapshot.format === RULES_FORMAT && !isTree(snapshot)
    ? "its splits and rules do not form one tree"
    : undefined;
}

function isDistribution({ actions, probabilities }: Choice): boolean {
  if (!isList(actions) || !isList(probabilities) || actions.length !== probabilities.length) return false;
  return probabilities.every((share) => share >= 0) && Math.abs(sum(probabilities) - 1) <= 1e-3;
}

function isTree({ splits = [], states }: Snapshot): boolean {
  if (!splits.length) return states.length <= 1;
  const children = splits.flatMap(({ yes, no }) => [yes, no]).sort((one, other) => one - other);
  const wanted = [...states.map((_, place) => place - states.length), ...splits.keys()].filter((child) => child !== 0);
  const forward = splits.every(({ yes, no }, place) => [yes, no].every((child) => child < 0 || child > place));
  return forward && states.every(({ state }, place) => state === place + 1) && String(children) === String(wanted);
}

export function sum(numbers: Iterable<number>): number {
  let total = 0;
  for (const number of numbers) total += number;
  return total;
}
