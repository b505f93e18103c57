/** A state as its record will hold it, so that a decision rests on what the learner will read. */

import type { Fields, Json } from "./fields.js";
import { fromBigInt, HALF_A_CHARACTER, isList } from "./labels.js";
import { quoted, Refused } from "./refused.js";

const MAX_DEPTH = 100;
const HALVES = new RegExp(HALF_A_CHARACTER, "gu");

/** A field that JSON cannot hold is a missing value, and `missed` gets its path. */
export function asRecorded(state: unknown, missed: (path: string) => void): Json {
  const unwritable = (value: unknown, path: string): null => {
    if (path === "state") {
      const cause = typeof value === "string" ? "is not valid Unicode" : "cannot be recorded";
      throw new Refused(`state ${cause}; got ${quoted(value)}`);
    }
    missed(path);
    return null;
  };

  const walk = (value: unknown, path: string, outer: readonly object[]): Json => {
    if (isWritable(value)) return value;
    if (value === undefined || typeof value === "number") return null;
    if (typeof value === "bigint") return fromBigInt(value);
    if (typeof value !== "object" || value instanceof Set || value instanceof Promise) return unwritable(value, path);
    if (outer.includes(value) || outer.length > MAX_DEPTH) return unwritable(value, path);
    const within = [...outer, value];
    if ("toJSON" in value && typeof value.toJSON === "function") return walk(value.toJSON(), path, within);
    if (isList(value) || ArrayBuffer.isView(value)) {
      return Array.from(value as ArrayLike<unknown>, (item) => walk(item, `${path}[]`, within));
    }
    if (!(value instanceof Map) && Object.values(value).every(isWritable) && Object.keys(value).every(isWritable)) {
      return value as Fields;
    }
    const given = (value instanceof Map ? [...value] : Object.entries(value)).filter(([, item]) => item !== undefined);
    const named = given.map(([key, item]) => [String(key).replace(HALVES, "?"), item]);
    return Object.fromEntries(named.map(([name, item]) => [name, walk(item, `${path}.${name}`, within)]));
  };

  return walk(state, "state", []);
}

/** The server would refuse half a character, which `slice` easily leaves. */
function isWritable(value: unknown): value is string | number | boolean | null {
  if (typeof value === "string") return !HALF_A_CHARACTER.test(value);
  return Number.isFinite(value) || typeof value === "boolean" || value === null;
}
