/** A state's raw fields, read as the learner reads them. */

import { composed, isList, numberText } from "./labels.js";
import { quoted, Refused } from "./refused.js";

export type Json = string | number | boolean | null | readonly Json[] | Fields;
export type Fields = { readonly [name: string]: Json };
/** A number, a text, or null for a missing value. */
export type Cell = number | string | null;

export const DEEPEST = 8;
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
  }
  return found;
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
