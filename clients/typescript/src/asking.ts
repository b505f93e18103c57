/** Has the learner make a decision that needs the unit's past. */

import type { Connection } from "./connection.js";
import type { Decided, Question } from "./decider.js";
import { labelKey, toLabel } from "./labels.js";
import type { Action } from "./terms.js";

const REST_MS = 2000; // after a failure, so that an outage does not slow every decision

export class Asker {
  readonly #connection: Connection;
  readonly #ms: number;
  readonly #warn: (message: string) => void;
  #notBefore = 0;
  #hasFailed = false;

  constructor(connection: Connection, ms: number, warn: (message: string) => void) {
    this.#connection = connection;
    this.#ms = ms;
    this.#warn = warn;
  }

  /** `record` is the decision as the client would have made it. Undefined if there is no answer in time. */
  async ask(question: Question, record: string): Promise<Decided | undefined> {
    if (performance.now() < this.#notBefore) return undefined;
    const { unit, time, state, period, decision_id, default: fallback } = JSON.parse(record);
    const allowed = question.allowed?.map((action) => toLabel(action, "action"));
    const body = JSON.stringify({ unit, time, state, period, decision_id, default: fallback, allowed });
    try {
      const { status, text } = await this.#connection.request("/decide", {}, body, this.#ms);
      if (status !== 200) throw new Error(`the policy server answered ${status}`);
      this.#hasFailed = false;
      const { action, probability, arm, policy_version: policyVersion, rule, reason } = JSON.parse(text);
      return {
        action: asGiven(question, action),
        probability,
        arm,
        policyVersion,
        decisionId: decision_id,
        rule,
        reason,
      };
    } catch (error) {
      if (!this.#hasFailed) this.#warn(`deciding without the units' pasts: ${(error as Error).message}`);
      this.#hasFailed = true;
      this.#notBefore = performance.now() + REST_MS;
      return undefined;
    }
  }
}

function asGiven(question: Question, action: Action): Action {
  const keyOf = (one: Action) => labelKey(toLabel(one, "action"));
  return [question.default, ...(question.allowed ?? [])].find((one) => keyOf(one) === keyOf(action)) ?? action;
}
