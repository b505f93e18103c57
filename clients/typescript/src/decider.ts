/** Makes one decision for one unit, and its record. */

import { type Arm, armAt, pointOf } from "./arms.js";
import { idText, isList, type Key, type Label, labelKey, toLabel } from "./labels.js";
import type { Policy } from "./policy.js";
import { Prepared } from "./prepared.js";
import { checkKeys, type Id, newId, recordedTime, type Time } from "./records.js";
import { quoted, Refused } from "./refused.js";
import { evenly, explored, permitted, type Shares } from "./shares.js";
import { type Cap, type Entry, type Rollout, readRollout } from "./snapshot.js";
import { asRecorded } from "./states.js";
import { type Action, Terms, type Value } from "./terms.js";
import type { UnknownValues } from "./unknown.js";

export interface Question<A extends Action = Action> {
  /** An object of raw fields, which may be nested, or a label. */
  state: Value | object;
  /** What you decide for again and again, such as a customer. */
  unit: Id;
  /** What the old rule would do. It must be among `allowed`. */
  default: A;
  allowed?: readonly A[] | undefined;
  /** By default, now. */
  time?: Time | undefined;
  /** Under a horizon, which decision of the episode this is, from 0. */
  period?: number | undefined;
  /** A retry with the same id gets the same answer, and counts once. */
  decisionId?: Id | undefined;
}

export interface Decided<A extends Action = Action> {
  action: A;
  /** What the action was drawn with, within the unit's arm. */
  probability: number;
  arm: Arm;
  policyVersion: number;
  /** An outcome may name it. */
  decisionId: string;
  /** The number of the rule that chose the action, or null if no rule did. */
  rule: number | null;
  /** Why this action was taken, in words. */
  reason: string;
}

interface Choice {
  shares: Shares;
  rule: number | null;
  reason: string;
}

interface Option {
  /** The sum of the probabilities up to this one. */
  edge: number;
  probability: number;
  given: Action;
  json: string;
}

/** All that does not depend on the unit. `json` is that part of the record. */
interface Draw extends Omit<Choice, "shares"> {
  options: Option[];
  json: string;
}

export const BY_DEFAULT = "the default, as ";
export const IS_OFF = "the rollout is off";
export const IS_A_CONTROL = "the unit is a control";

const QUESTION_KEYS = new Set(["state", "unit", "default", "allowed", "time", "period", "decisionId"]);

/** Without a rollout, nothing is known of the experiment: every unit gets its default, and stays out of it. */
export class Decider {
  readonly policy: Policy | undefined;
  readonly rollout: Rollout | undefined;
  readonly #version: number;
  readonly #fractions: Map<Key, Action>;
  readonly #prepared = new Prepared<Draw>();
  readonly #unknown: UnknownValues | undefined;

  constructor(policy?: Policy, rollout?: Partial<Rollout> | null, unknown?: UnknownValues) {
    this.#unknown = unknown;
    this.policy = policy;
    this.rollout = policy || rollout ? readRollout(policy?.snapshot.rollout ?? rollout) : undefined;
    this.#version = policy?.snapshot.version ?? 0;
    const fractions = (policy?.snapshot.learner.fractions ?? []) as Action[];
    this.#fractions = new Map(fractions.map((action) => [labelKey(toLabel(action, "action")), action]));
  }

  /** Whether only the learner can make this unit's decisions as they are meant to be. */
  needsThePast(unit: Id): boolean {
    const rollout = this.rollout;
    if (rollout?.caps.length) return true;
    if (!rollout || !this.policy?.snapshot.memory?.policy) return false;
    return armAt(pointOf(rollout.salt, idText(unit, "unit")), rollout) !== "control";
  }

  /** Without the actions that any cap binds. If the default is one, the first that is left takes its place. */
  uncapped(question: Question): Question {
    const caps = this.rollout?.caps ?? [];
    if (!caps.length) return question;
    const isFree = (action: Action) => !caps.some((cap) => binds(cap, toLabel(action, "action")));
    const known = (this.policy?.snapshot.fallback.actions ?? []) as readonly Action[];
    const allowed = (question.allowed ?? [...known, question.default]).filter(isFree);
    if (allowed[0] === undefined)
      throw new Refused("every action that is allowed is capped; allow one that no cap binds");
    return { ...question, allowed, default: isFree(question.default) ? question.default : allowed[0] };
  }

  /** `missed` gets the path of each field that cannot be recorded. */
  decide(question: Question, missed: (path: string) => void = () => {}): { decided: Decided; record: string } {
    checkKeys(question, QUESTION_KEYS);
    const [policy, rollout] = [this.policy, this.rollout];
    const unit = idText(question.unit, "unit");
    const arm = rollout ? armAt(pointOf(rollout.salt, unit), rollout) : "control";
    const state = asRecorded(question.state, missed);
    if (state === null) throw new Refused("state is missing");
    const period = checkedPeriod(question.period);
    const entry = policy?.snapshot.states.length ? policy.entry(state, period) : undefined;
    if (policy?.snapshot.states.length && (!entry || policy.snapshot.splits?.length))
      this.#unknown?.note(policy, state);
    const { options, rule, reason, json } = this.#draw(arm, entry, question.default, question.allowed ?? undefined);

    const isNamed = question.decisionId !== undefined && question.decisionId !== null;
    const decisionId = isNamed ? idText(question.decisionId, "decisionId") : newId();
    const luck = isNamed ? pointOf(unit, decisionId) : Math.random();
    const drawn = options.find(({ edge }) => luck < edge) ?? (options.at(-1) as Option);

    // `join` gives one flat text. Each piece of a sum would burden the collector for as long as the record waits.
    const record = [
      `{"spdstream":"decision","unit":${JSON.stringify(unit)},"time":${JSON.stringify(recordedTime(question.time))}`,
      `"state":${JSON.stringify(state)},"action":${drawn.json},"decision_id":${JSON.stringify(decisionId)}`,
      `${json}${period === undefined ? "" : `,"period":${period}`}${rollout?.phase ? `,"phase":${rollout.phase}` : ""}}`,
    ].join(",");
    const { given: action, probability } = drawn;
    return { decided: { action, probability, arm, policyVersion: this.#version, decisionId, rule, reason }, record };
  }

  #draw(arm: Arm, entry: Entry | undefined, fallback: Action, allowed: readonly Action[] | undefined): Draw {
    const prepared = this.#prepared.for(fallback, allowed)?.[arm];
    let draw = prepared?.get(entry);
    if (!draw) {
      draw = this.#prepare(arm, entry, new Terms(fallback, allowed));
      prepared?.set(entry, draw);
      this.#prepared.count();
    }
    return draw;
  }

  #prepare(arm: Arm, entry: Entry | undefined, terms: Terms): Draw {
    const [rollout, known] = [this.rollout, this.policy?.snapshot.fallback.actions ?? []];
    const { shares, rule, reason } = this.#choose(arm, entry, known, terms);
    const learned = new Map([...(entry?.actions ?? []), ...known].map((action) => [labelKey(action), action]));
    const labelOf = (key: Key) => (terms.labels.get(key) ?? learned.get(key)) as Label;
    const possible = [...shares].filter(([, share]) => share > 0);
    let edge = 0;
    const options = possible.map(([key, probability]) => {
      edge += probability;
      return {
        edge,
        probability,
        given: terms.given(labelOf(key), this.#fractions),
        json: JSON.stringify(labelOf(key)),
      };
    });
    const json = JSON.stringify({
      arm: rollout && arm,
      policy_version: this.#version || undefined,
      default: labelOf(terms.default),
      allowed: terms.allowed?.map(labelOf),
      actions: possible.map(([key]) => labelOf(key)),
      probabilities: possible.map(([, share]) => share),
      shares: rollout && [rollout.learned, rollout.explorers],
      value: entry?.value,
    });
    return { options, rule, reason, json: json.slice(1, -1) };
  }

  #choose(arm: Arm, entry: Entry | undefined, known: readonly Label[], terms: Terms): Choice {
    const [policy, rollout] = [this.policy, this.rollout];
    const byDefault = (why: string) => ({
      shares: evenly([terms.default]),
      rule: null,
      reason: BY_DEFAULT + why,
    });
    if (!rollout) return byDefault("the server has not been reached");
    if (arm === "control") {
      return byDefault(rollout.learned || rollout.explorers ? IS_A_CONTROL : IS_OFF);
    }
    if (arm === "explorer") {
      const tried = entry && policy?.lookup.tried(entry);
      const shares = explored(entry, known, tried, terms, policy?.snapshot.untried_share);
      return { shares, rule: null, reason: "the unit is an explorer" };
    }
    if (!policy?.snapshot.states.length) return byDefault("there is no policy yet");
    if (!entry || !policy.lookup.hasEvidence(entry)) return byDefault("the policy has no evidence for this state");
    const shares = policy.snapshot.gate === "logged" ? behindTheGate(entry, terms) : permitted(entry, terms);
    if (!shares) return byDefault("the policy has no evidence for an allowed action");
    return { shares, ...policy.lookup.explain(entry) };
  }
}

/** A closed gate holds the log's frequencies, and it is the learned arm's job to open it. */
function behindTheGate(entry: Entry, terms: Terms): Shares | undefined {
  const { candidate } = entry;
  return candidate?.length ? permitted({ ...entry, probabilities: candidate }, terms) : permitted(entry, terms, true);
}

/** A plain name also means every action that has it as a part. */
function binds({ actions = [], parts = [] }: Cap, action: Label): boolean {
  const texts = (isList(action) ? action : [action]).map((part) => String(part).normalize("NFC"));
  return texts.some(
    (text, place) => actions.includes(text) || parts.some((one) => one[0] === place && one[1] === text),
  );
}

function checkedPeriod(period: number | null | undefined): number | undefined {
  if (period === undefined || period === null) return undefined;
  if (Number.isSafeInteger(period) && period >= 0) return period;
  throw new Refused(`period must be a whole number, at least 0; got ${quoted(period)}`);
}
