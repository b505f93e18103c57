import { setTimeout as sleep } from "node:timers/promises";
import { Asker } from "./asking.js";
import { Connection } from "./connection.js";
import { type Decided, Decider, type Question } from "./decider.js";
import { INSIDES } from "./insides.js";
import { Policy } from "./policy.js";
import { PAUSE_MS, Recorder, within } from "./recorder.js";
import { checkKeys, type Outcome, outcomeRecord } from "./records.js";
import { quoted } from "./refused.js";
import type { Action } from "./terms.js";
import { type Unknown, UnknownValues } from "./unknown.js";

export interface Options {
  /** The bearer token. By default, `SPDSTREAM_CLIENT_TOKEN`, or else `SPDSTREAM_TOKEN`. */
  token?: string | undefined;
  /** The time between checks for a new snapshot. By default, 2,000. */
  refreshMs?: number | undefined;
  /** How many records may wait to be sent. Beyond that they are dropped, and counted in `lost`. By default, 100,000. */
  buffer?: number | undefined;
  /** How long `ask` waits for a learner with `--memory`. By default, 250. */
  askMs?: number | undefined;
  /** Hears of outages and of lost records. By default, `console.warn`. */
  warn?: ((message: string) => void) | undefined;
}

const OPTION_KEYS = new Set(["token", "refreshMs", "buffer", "askMs", "warn"]);
const MOST_WARNINGS = 100;

/** The server refused the token. */
export class Unauthorized extends Error {
  override name = "Unauthorized";
}

/** Decides on the policy of a learner or a replica, keeps the last one through an outage, and records what it did. */
export class PolicyClient {
  /** Why the last refresh failed, until one succeeds. */
  lastError: Error | undefined;
  /** Where its warnings go. */
  readonly warn: (message: string) => void;
  readonly #connection: Connection;
  readonly #recorder: Recorder;
  readonly #asker: Asker;
  readonly #refreshMs: number;
  readonly #watchers = new Set<() => void>();
  readonly #missed = new Set<string>();
  readonly #unknown = new UnknownValues((message) => this.warn(message));
  #decider = new Decider();
  #etag: string | null = null;
  #fetching: Promise<unknown> = Promise.resolve();
  #refreshAt = 0;
  #notBefore = 0; // as the server asked
  #closed = false;
  #saidToAsk = false;

  /** Starts at once, even if the server is down. `decide` answers with `default` until it is reached. */
  constructor(url: string, options: Options = {}) {
    checkKeys(options, OPTION_KEYS);
    const { SPDSTREAM_CLIENT_TOKEN, SPDSTREAM_TOKEN } = process.env;
    const { token = SPDSTREAM_CLIENT_TOKEN || SPDSTREAM_TOKEN, refreshMs = 2000, buffer = 100_000, warn } = options;
    const { askMs = 250 } = options;
    for (const [name, value] of Object.entries({ refreshMs, buffer, askMs })) {
      if (!(typeof value === "number" && value >= 1)) {
        throw new RangeError(`${name} must be at least 1; got ${quoted(value)}`);
      }
    }
    this.#refreshMs = refreshMs;
    this.warn = warn ?? ((message) => console.warn(`spdstream: ${message}`));
    this.#connection = new Connection(url, token);
    this.#recorder = new Recorder(this.#connection, buffer, this.warn);
    this.#asker = new Asker(this.#connection, askMs, this.warn);
    void this.#work();
  }

  /** Waits until the server answers, for `timeoutMs` at most. A learner that has no policy yet is enough. */
  static async connect(url: string, options: Options & { timeoutMs?: number | undefined } = {}): Promise<PolicyClient> {
    const { timeoutMs = 30_000, ...rest } = options;
    const client = new PolicyClient(url, rest);
    const deadline = performance.now() + timeoutMs;
    client.#refreshAt = deadline + PAUSE_MS;
    const late = new Error("the policy server did not answer in time");
    for (;;) {
      const attempt = client.refresh().catch((error: Error) => error);
      const error = await within(Math.max(deadline - performance.now(), PAUSE_MS), attempt, late);
      if (!error) return client;
      if (error instanceof Unauthorized || performance.now() >= deadline) {
        await client.close();
        throw error;
      }
      await sleep(Math.max(Math.min(client.#notBefore, deadline) - performance.now(), PAUSE_MS));
    }
  }

  /** The version of the policy in use, or 0 while there is none. */
  get policyVersion(): number {
    return this.#decider.policy?.snapshot.version ?? 0;
  }

  /** The records that found the buffer full, were refused, or were unsent at closing. */
  get lost(): number {
    return this.#recorder.lost;
  }

  /** How often a state held each value that the policy was not learned on. */
  get unknown(): Unknown[] {
    return [...this.#unknown.counts.values()];
  }

  /** Chooses an action for a unit, and records the decision. It never waits for the network. */
  decide<const A extends Action>(question: Question<A> & { allowed: readonly A[] }): Decided<A>;
  decide(question: Question): Decided;
  decide(question: Question): Decided {
    const { decided, record } = this.#decider.decide(this.#decider.uncapped(question), this.#warnOfField);
    if (!this.#saidToAsk && this.#decider.needsThePast(question.unit)) {
      this.#saidToAsk = true;
      this.warn("the learner has each unit's past, and `decide` cannot wait for that; use `await client.ask`");
    }
    this.#recorder.add(record);
    return decided;
  }

  /** Like `decide`, but under `--memory` it asks the learner. With no answer in time, it decides without the past. */
  ask<const A extends Action>(question: Question<A> & { allowed: readonly A[] }): Promise<Decided<A>>;
  ask(question: Question): Promise<Decided>;
  async ask(question: Question): Promise<Decided> {
    const { decided, record } = await this.#asked(question);
    if (record) this.#recorder.add(record);
    return decided;
  }

  /** Records a reward for the decision that it names, or else for the unit's latest. Outcomes add up. */
  outcome(outcome: Outcome): void {
    this.#recorder.add(outcomeRecord(outcome));
  }

  /** Waits until every record so far is stored. False if that has not happened in time. */
  flush(timeoutMs = 30_000): Promise<boolean> {
    return this.#recorder.flush(timeoutMs);
  }

  /** Fetches the snapshot now if it has changed. Rejects if that fails. */
  refresh(): Promise<void> {
    const fetched = this.#fetching.then(() => this.#fetch());
    this.#fetching = fetched.catch(() => {});
    return fetched;
  }

  /** Sends the records that wait, for up to five seconds, and stops refreshing. The last policy stays usable. */
  async close(): Promise<void> {
    this.#closed = true;
    await this.#recorder.close();
    this.#connection.abort();
  }

  /** For the OpenFeature provider only. */
  [INSIDES]() {
    return {
      decider: () => this.#decider,
      decide: (question: Question) => this.#asked(question),
      record: (record: string) => this.#recorder.add(record),
      /** They are called after each check in the background. */
      watchers: this.#watchers,
    };
  }

  /** With no record if the learner has made it. If its answer comes too late, the same id shows the two as one. */
  async #asked(question: Question): Promise<{ decided: Decided; record?: string }> {
    const own = this.#decider.decide(question, this.#warnOfField);
    const decided = this.#decider.needsThePast(question.unit) && (await this.#asker.ask(question, own.record));
    if (decided) return { decided };
    if (!this.#decider.rollout?.caps.length) return own;
    const settled = { ...question, decisionId: own.decided.decisionId };
    return this.#decider.decide(this.#decider.uncapped(settled), this.#warnOfField);
  }

  readonly #warnOfField = (path: string): void => {
    if (this.#missed.has(path) || this.#missed.size >= MOST_WARNINGS) return;
    this.#missed.add(path);
    this.warn(`${quoted(path)} cannot be recorded, so it counts as missing`);
  };

  async #fetch(): Promise<void> {
    const { status, headers, text, pauseMs } = await this.#connection
      .request("/policy", this.#etag ? { "If-None-Match": this.#etag } : {})
      .finally(() => {
        this.#refreshAt = performance.now() + this.#refreshMs;
      });
    this.#notBefore = performance.now() + pauseMs;
    const held = this.#decider.policy;
    if (status === 401 || status === 403) {
      throw new Unauthorized("the policy server refused the token; pass `token` or set SPDSTREAM_CLIENT_TOKEN");
    }
    if (status === 200) {
      const policy = new Policy(text);
      // Behind a load balancer, a replica may be a moment behind the last one asked. A file is as it is meant.
      if (!held || headers["policy-source"] === "file" || !policy.isOlderThan(held)) {
        this.#decider = new Decider(policy, undefined, this.#unknown);
        this.#etag = headers.etag ?? null;
      }
    } else if (status === 503 && text.includes('"rollout"')) {
      if (!held) this.#decider = new Decider(undefined, JSON.parse(text).rollout);
    } else if (status !== 304) {
      throw new Error(`the policy server answered ${status}`);
    }
  }

  /**
   * One loop does both jobs, and its pauses keep no process alive. The requests of two loops to a server that hangs
   * would overlap for ever.
   */
  async #work(): Promise<void> {
    const isOpenAfterAPause = async () => {
      await sleep(Math.min(PAUSE_MS, this.#refreshMs) / 2, undefined, { ref: false });
      return !this.#closed;
    };
    while (await isOpenAfterAPause()) {
      if (performance.now() >= Math.max(this.#refreshAt, this.#notBefore)) await this.#keepFresh();
      if (await isOpenAfterAPause()) await this.#recorder.sendIfDue();
    }
  }

  async #keepFresh(): Promise<void> {
    try {
      await this.refresh();
      this.lastError = undefined;
    } catch (error) {
      if (!this.lastError && !this.#closed) {
        this.warn(`keeping policy version ${this.policyVersion}: ${(error as Error).message}`);
      }
      this.lastError = error as Error;
    }
    for (const watcher of this.#watchers) watcher();
  }
}
