/** An OpenFeature provider, in which evaluating a flag is `decide` and tracking an event is `outcome`. */

import {
  ErrorCode,
  type EvaluationContext,
  type EventDetails,
  type Hook,
  type JsonValue,
  OpenFeature,
  OpenFeatureEventEmitter,
  type Provider,
  ProviderEvents,
  type ResolutionDetails,
  type TrackingEventDetails,
} from "@openfeature/server-sdk";
import type { PolicyClient } from "./client.js";
import { BY_DEFAULT, type Decided, IS_A_CONTROL, IS_OFF, type Question } from "./decider.js";
import { INSIDES } from "./insides.js";
import { isList } from "./labels.js";
import { LAST_MS } from "./recorder.js";
import type { Outcome } from "./records.js";
import { quoted, Refused } from "./refused.js";

type FlagValue = string | number | boolean;

export interface ProviderOptions {
  /** The flag's key. Any other is not found. */
  flag: string;
  /** The names of the tracked events that are outcomes. Others are ignored. */
  events: readonly string[];
  /** The flag's values, unless it is boolean or each context gives them. */
  allowed?: readonly FlagValue[];
  /** The attributes that make up the state, and so are recorded. By default, all. */
  fields?: readonly string[];
}

const OF_A_DECISION = ["state", "allowed", "time", "period", "decisionId"];

/**
 * Answers for one flag. The targeting key is the unit, and the flag's default is what the old rule would do.
 * The client stays the caller's to close. Closing the provider flushes it.
 */
export class SpdstreamProvider implements Provider {
  readonly metadata = { name: "spdstream" };
  readonly runsOn = "server";
  readonly events = new OpenFeatureEventEmitter();
  /** A decision's record is held until every hook has passed, since the caller gets the default if one fails. */
  readonly hooks: Hook[] = [
    {
      before: ({ context }) => void this.#held.set(context, []),
      finally: ({ context }, { errorCode }) => {
        if (!errorCode) this.#held.get(context)?.forEach(this.#insides.record);
        this.#held.delete(context);
      },
    },
  ];
  readonly #client: PolicyClient;
  readonly #insides: ReturnType<PolicyClient[typeof INSIDES]>;
  readonly #options: ProviderOptions;
  readonly #held = new WeakMap<EvaluationContext, string[]>();
  #told: ProviderEvents = ProviderEvents.Ready;
  #configuration: string;

  constructor(client: PolicyClient, options: ProviderOptions) {
    if (!isList(options.events)) throw new TypeError(`events must be a list; got ${quoted(options.events)}`);
    this.#client = client;
    this.#options = options;
    this.#insides = client[INSIDES]();
    this.#configuration = this.#currentConfiguration();
    this.#insides.watchers.add(this.#tell);
    OpenFeature.addHandler(ProviderEvents.Ready, this.#correctReady);
  }

  async onClose(): Promise<void> {
    this.#insides.watchers.delete(this.#tell);
    OpenFeature.removeHandler(ProviderEvents.Ready, this.#correctReady);
    await this.#client.flush(LAST_MS);
  }

  async resolveBooleanEvaluation(key: string, fallback: boolean, context: EvaluationContext) {
    return this.#decide("boolean", key, fallback, context);
  }

  async resolveStringEvaluation(key: string, fallback: string, context: EvaluationContext) {
    return this.#decide("string", key, fallback, context);
  }

  async resolveNumberEvaluation(key: string, fallback: number, context: EvaluationContext) {
    return this.#decide("number", key, fallback, context);
  }

  async resolveObjectEvaluation<T extends JsonValue>(key: string, fallback: T): Promise<ResolutionDetails<T>> {
    const why = "an action is a text, a number or a boolean, and never an object";
    return this.#notFound(key, fallback) ?? failed(fallback, ErrorCode.TYPE_MISMATCH, why);
  }

  /** The reward is the event's value. One with no value, ending or metrics counts 1. */
  track(name: string, context: EvaluationContext, details: TrackingEventDetails = {}): void {
    if (!this.#options.events.includes(name)) return;
    const { value, done, time, id, decisionId, metrics } = details;
    const reward = value ?? (done === undefined && metrics === undefined ? 1 : 0);
    try {
      this.#client.outcome({ unit: context.targetingKey, reward, done, time, id, decisionId, metrics } as Outcome);
    } catch (error) {
      // The SDK would log it only when debugging.
      this.#client.warn(`the event ${quoted(name)} was not recorded: ${(error as Error).message}`);
    }
  }

  /** The SDK calls a provider ready as soon as it is set, and only then listens to it. */
  readonly #correctReady = (details?: EventDetails): void => {
    if (details?.providerName !== this.metadata.name) return;
    this.#told = ProviderEvents.Ready;
    queueMicrotask(this.#tell);
  };

  /** Emits an event for each change in the client's state. */
  readonly #tell = (): void => {
    const error = this.#client.lastError;
    const isReached = this.#insides.decider().rollout !== undefined;
    const event = isReached ? (error ? ProviderEvents.Stale : ProviderEvents.Ready) : ProviderEvents.Error;
    if (event !== this.#told) {
      this.#told = event;
      this.events.emit(event, { message: error?.message ?? (isReached ? "" : "the server has not been reached") });
    }
    const configuration = this.#currentConfiguration();
    if (configuration !== this.#configuration) {
      this.#configuration = configuration;
      this.events.emit(ProviderEvents.ConfigurationChanged, { flagsChanged: [this.#options.flag] });
    }
  };

  #currentConfiguration(): string {
    const { policy, rollout } = this.#insides.decider();
    return JSON.stringify([policy?.snapshot.version, policy?.snapshot.created_at, rollout]);
  }

  #reason({ reason, rule }: Decided): string {
    if (reason === BY_DEFAULT + IS_OFF) return "DISABLED";
    if (reason.startsWith(BY_DEFAULT) && reason !== BY_DEFAULT + IS_A_CONTROL) return "DEFAULT";
    if (this.#client.lastError) return "STALE";
    return rule === null ? "SPLIT" : "TARGETING_MATCH";
  }

  #notFound<T>(key: string, fallback: T): ResolutionDetails<T> | undefined {
    const { flag } = this.#options;
    if (key === flag) return undefined;
    return failed(fallback, ErrorCode.FLAG_NOT_FOUND, `this provider decides only the flag ${quoted(flag)}`);
  }

  async #decide<T extends FlagValue>(
    kind: string,
    key: string,
    fallback: T,
    context: EvaluationContext,
  ): Promise<ResolutionDetails<T>> {
    const unit = context.targetingKey;
    const notFound = this.#notFound(key, fallback);
    if (notFound) return notFound;
    if (unit === undefined || unit === "") {
      return failed(fallback, ErrorCode.TARGETING_KEY_MISSING, "the targeting key names the unit that is decided for");
    }
    try {
      const given = this.#arguments(kind, context);
      // Afterwards would be too late: the record would hold an action that the caller never got.
      if ([fallback, ...given.allowed].some((action) => typeof action !== kind)) {
        return failed(
          fallback,
          ErrorCode.TYPE_MISMATCH,
          `not each of the actions ${quoted(given.allowed)} is a ${kind}`,
        );
      }
      const { decided, record } = await this.#insides.decide({ ...given, unit, default: fallback });
      const held = this.#held.get(context); // there is none if it was called without the SDK's hooks
      if (record && held) held.push(record);
      else if (record) this.#insides.record(record);
      const { action, rule, ...about } = decided;
      return {
        value: action as T,
        reason: this.#reason(decided),
        variant: about.arm,
        flagMetadata: rule === null ? about : { ...about, rule },
      };
    } catch (error) {
      if (error instanceof Refused) return failed(fallback, ErrorCode.INVALID_CONTEXT, error.message);
      throw error;
    }
  }

  #arguments(kind: string, context: EvaluationContext): Pick<Question, "state"> & { allowed: readonly FlagValue[] } {
    const { targetingKey: _, spdstream: own = {}, ...attributes } = context;
    if (typeof own !== "object" || !own || Object.keys(own).some((name) => !OF_A_DECISION.includes(name))) {
      throw new Refused(`the attribute spdstream may hold only ${OF_A_DECISION.join(", ")}`);
    }
    const { fields, allowed = kind === "boolean" ? [false, true] : undefined } = this.#options;
    const state = Object.entries(attributes).filter(([name]) => fields?.includes(name) ?? true);
    const given = { state: Object.fromEntries(state), allowed, ...own };
    if (!isList(given.allowed)) {
      throw new Refused("give the provider a list as allowed, or the context one as spdstream.allowed");
    }
    if (!state.length && !("state" in own)) throw new Refused("the context has no attribute of the state");
    return { ...given, allowed: given.allowed };
  }
}

function failed<T>(value: T, errorCode: ErrorCode, errorMessage: string): ResolutionDetails<T> {
  return { value, reason: "ERROR", errorCode, errorMessage };
}
