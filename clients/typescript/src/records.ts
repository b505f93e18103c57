/** The parts of records that callers give. docs/formats.md describes the records. */

import { randomBytes } from "node:crypto";
import { idText } from "./labels.js";
import { quoted, Refused } from "./refused.js";

/** 42 and "42" are one id. */
export type Id = string | number | bigint;
/** A date, ISO 8601, or seconds or milliseconds since 1970. A text without a zone is in the learner's `--timezone`. */
export type Time = Date | number | string;

export interface Outcome {
  unit: Id;
  reward: number;
  /** Ends the unit's episode. */
  done?: boolean | undefined;
  /** By default, now. */
  time?: Time | undefined;
  /** Outcomes with the same id count once. */
  id?: Id | undefined;
  /** By default, the outcome goes to the unit's latest decision. */
  decisionId?: Id | undefined;
  /** Further numbers, which are compared between the arms as the reward is. */
  metrics?: Readonly<Record<string, number>> | undefined;
}

const OUTCOME_KEYS = new Set(["unit", "reward", "done", "time", "id", "decisionId", "metrics"]);
const MAX_REWARD = 1e15;
const MAX_METRICS = 20;
const METRIC_NAME = /^[A-Za-z][A-Za-z0-9_]{0,39}$/;
const LATEST = 1e11; // the year 5138; larger numbers count a finer unit
const LONGEST_STEP_BACK = 60e6; // microseconds; a clock that goes back by more was wrong, and is followed
const ISO_8601 = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?)(\.\d+)? ?(Z|UTC|([+-]\d\d)(?::?(\d\d))?)?)?$/;

const idPrefix = randomBytes(8).toString("hex");
let idCount = 0;
let latestMicroseconds = 0;

export function newId(): string {
  return `${idPrefix}-${(idCount++).toString(16)}`;
}

/** Seconds since 1970. Each is at least a microsecond after the last, as the ledger orders records by time. */
function now(): number {
  const clock = Date.now() * 1000;
  const ahead = latestMicroseconds - clock;
  latestMicroseconds = ahead >= 0 && ahead < LONGEST_STEP_BACK ? latestMicroseconds + 1 : clock;
  return latestMicroseconds / 1e6;
}

/** A misspelt `allowed` would otherwise let a barred action through in silence. */
export function checkKeys(given: object, known: ReadonlySet<string>): void {
  for (const key in given) {
    if (!known.has(key)) throw new Refused(`there is no argument ${quoted(key)}; there are ${[...known].join(", ")}`);
  }
}

/** What has no zone stays text, so that the learner's zone applies. */
export function recordedTime(time: Time | null | undefined): number | string {
  if (time === undefined || time === null) return now();
  const seconds = toSeconds(time);
  const [, day, clock, fraction = "", zone] = (typeof time === "string" && ISO_8601.exec(time.trim())) || [];
  if (!day || zone) return seconds;
  return clock ? `${day}T${clock.padEnd(8, ":00")}${fraction}` : day;
}

function toSeconds(time: Time): number {
  const number = time instanceof Date ? time.getTime() / 1000 : typeof time === "string" ? fromText(time.trim()) : time;
  const unit = typeof number === "number" && [1, 1e3, 1e6, 1e9].find((size) => Math.abs(number) < LATEST * size);
  if (!unit) throw new Refused(`time must be ISO 8601 or epoch seconds; got ${quoted(time)}`);
  return number / unit;
}

/** `Date.parse` alone would take a time without a zone as local, and February 30 as a day in March. */
function fromText(text: string): number {
  if (/^-?\d{1,19}(\.\d{1,20})?$/.test(text)) return Number(text);
  const [, day, clock = "00:00", fraction = 0, , hours = "+00", minutes = "00"] = ISO_8601.exec(text) ?? [];
  if (!day || !new Date(day).toJSON()?.startsWith(day)) return Number.NaN;
  return Date.parse(`${day}T${clock}${hours}:${minutes}`) / 1000 + Number(fraction);
}

function amount(value: unknown, field: string): number {
  if (typeof value !== "number" || Number.isNaN(value)) {
    throw new Refused(`${field} must be a finite number; got ${quoted(value)}`);
  }
  if (Math.abs(value) > MAX_REWARD) throw new Refused(`${field} ${value} is past the limit max_reward (1e+15)`);
  return value;
}

function checkedMetrics(metrics: unknown): Record<string, number> | undefined {
  if (metrics === undefined || metrics === null) return undefined;
  const entries = Object.entries(metrics);
  if (typeof metrics !== "object" || Symbol.iterator in metrics || entries.length > MAX_METRICS) {
    throw new Refused(`metrics must map at most ${MAX_METRICS} names to numbers; got ${quoted(metrics)}`);
  }
  const checked = entries.map(([name, value]) => {
    if (METRIC_NAME.test(name)) return [name, amount(value, `the metric ${name}`)];
    throw new Refused(`a metric's name is a letter and up to 39 letters, digits or underscores; got ${quoted(name)}`);
  });
  return checked.length ? Object.fromEntries(checked) : undefined;
}

export function outcomeRecord(outcome: Outcome): string {
  checkKeys(outcome, OUTCOME_KEYS);
  const { unit, reward, done = false, time, id, decisionId, metrics } = outcome;
  if (typeof done !== "boolean") throw new Refused(`done must be true or false; got ${quoted(done)}`);
  return JSON.stringify({
    spdstream: "outcome",
    unit: idText(unit, "unit"),
    time: recordedTime(time),
    reward: amount(reward, "reward"),
    done: done || undefined,
    id: idText(id ?? newId(), "id"),
    decision_id: decisionId === undefined || decisionId === null ? undefined : idText(decisionId, "decisionId"),
    metrics: checkedMetrics(metrics),
  });
}
