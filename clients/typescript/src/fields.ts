/** A state's raw fields, read as the learner reads them. */

import { composed, fromBigInt, isList, numberText } from "./labels.js";
import { quoted, Refused } from "./refused.js";

export type Json = string | number | boolean | null | readonly Json[] | Fields;
export type Fields = { readonly [name: string]: Json };
/** A number, a text, or null for a missing value. */
export type Cell = number | string | null;

export const DEEPEST = 8;
const MAX_FIELDS = 1000;
const MAX_DEPTH = 100;
const LARGEST_NUMBER = 1e100;
const SPELT_NUMBER = /^[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?$/;
// What Python takes for white space.
const SPACE = "\\p{White_Space}\\x1c-\\x1f";
const ONE_SPACE = new RegExp(`[${SPACE}]`, "u");
const SEPARATORS = new RegExp(`[${SPACE}_\\-]+`, "gu");

export function isFields(value: Json | undefined): value is Fields {
  return typeof value === "object" && value !== null && !isList(value);
}

export function isNested(value: Json | undefined): value is Fields | readonly Json[] {
  return typeof value === "object" && value !== null;
}

/** A state as its record will hold it, so that the decision rests on what the learner will read. */
export function toJson(value: unknown, depth = MAX_DEPTH): Json {
  if (isScalar(value)) return value;
  if (value === undefined) return null;
  if (typeof value === "bigint") return fromBigInt(value);
  if (typeof value !== "object" || value instanceof Set || value instanceof Promise) {
    throw new Refused(`the value ${quoted(value)} cannot be recorded`);
  }
  if (!depth) throw new Refused("state holds itself, or is nested too deeply");
  if ("toJSON" in value && typeof value.toJSON === "function") return toJson(value.toJSON(), depth - 1);
  if (isList(value) || ArrayBuffer.isView(value)) {
    return Array.from(value as ArrayLike<unknown>, (item) => toJson(item, depth - 1));
  }
  if (!(value instanceof Map) && Object.values(value).every(isScalar)) return value as Fields;
  const given = (value instanceof Map ? [...value] : Object.entries(value)).filter(([, item]) => item !== undefined);
  return Object.fromEntries(given.map(([name, item]) => [name, toJson(item, depth - 1)]));
}

function isScalar(value: unknown): value is string | number | boolean | null {
  return typeof value === "number" || typeof value === "string" || typeof value === "boolean" || value === null;
}

/** A nested object or a vector stands for all its fields: `shop.region`, `sales.0`. */
export function flattened(
  record: Fields | readonly Json[],
  prefix = "",
  depth = DEEPEST,
  found = new Map<string, Json>(),
): Map<string, Json> {
  for (const [key, value] of Object.entries(record)) {
    if (depth && isNested(value)) flattened(value, `${prefix}${key}.`, depth - 1, found);
    else found.set(prefix + key, value);
    checkSize(found.size);
  }
  return found;
}

export function checkSize(fields: number): void {
  if (fields > MAX_FIELDS) throw new Refused("a state may have at most 1,000 fields");
}

/** `flattened` as an object. One that is flat already is not copied. */
export function flat(record: Fields | readonly Json[]): Fields {
  return isList(record) || Object.values(record).some(isNested) ? Object.fromEntries(flattened(record)) : record;
}

export function trimmed(text: string): string {
  let [start, end] = [0, text.length];
  while (start < end && ONE_SPACE.test(text.charAt(start))) start++;
  while (start < end && ONE_SPACE.test(text.charAt(end - 1))) end--;
  return text.slice(start, end);
}

/** Flags are 0 and 1. NaN and an empty text are missing values. */
export function toCell(value: Json | undefined, field: string): Cell {
  if (typeof value === "string") return composed(trimmed(value)) || null;
  if (value === undefined || value === null || Number.isNaN(value)) return null;
  if (isNested(value) || Math.abs(Number(value)) > LARGEST_NUMBER) {
    throw new Refused(`the field ${quoted(field)} must be a text, a flag or a number within ±1e+100`);
  }
  return Number(value);
}

/** The cell as a rule on a quantity reads it: NaN unless it is a number or spells one. */
export function asNumber(cell: Cell): number {
  if (typeof cell !== "string") return cell ?? Number.NaN;
  if (cell.length < 400 && SPELT_NUMBER.test(cell)) return Number(cell);
  const word = cell.toLowerCase();
  return word === "true" ? 1 : word === "false" ? 0 : Number.NaN;
}

/** The cell as a rule on a category reads it. */
export function asText(cell: Cell): string | null {
  return typeof cell === "number" ? numberText(cell) : cell;
}

/** Without case, spaces or punctuation: `idleDays` and `idle_days` are one. */
function plainName(name: string): string {
  const folded = name.toUpperCase().toLowerCase().replaceAll("ς", "σ");
  return folded.replace(/['′]/g, "p").replace(SEPARATORS, "");
}

/** Which of `given` each of `wanted` is: spelt exactly, in another case or spacing, or without its outer object. */
export function matchedNames(wanted: readonly string[], given: readonly string[]): Map<string, string> {
  const exact = new Set(given);
  const plain = new Map(given.filter((name) => !wanted.includes(name)).map((name) => [plainName(name), name]));
  const matched = new Map<string, string>();
  for (const name of wanted) {
    const inner = name.includes(".") ? name.slice(name.indexOf(".") + 1) : "";
    const key = exact.has(name) ? name : plain.get(plainName(name)) || plain.get(plainName(inner));
    if (key !== undefined) matched.set(name, key);
  }
  return matched;
}
