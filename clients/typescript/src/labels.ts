/** Labels name states, actions and units, and are spelt here exactly as the learner spells them. */

import { quoted, Refused } from "./refused.js";

/** A whole number or a text. A fraction is held as its text. */
export type Part = string | number;
export type Label = Part | readonly Part[];
/** What equal labels have in common: 3 and "3" have one key. */
export type Key = string;

export const MAX_LABEL_BYTES = 256;
export const HALF_A_CHARACTER = /\p{Surrogate}/u;
const PLAIN = /^[ -~]*$/;

export function isList(value: unknown): value is readonly unknown[] {
  return Array.isArray(value);
}

export function isSame(one: readonly unknown[], other: readonly unknown[]): boolean {
  return one.length === other.length && one.every((item, place) => item === other[place]);
}

/** As Python writes it, which takes an exponent sooner than JavaScript does, and gives it two digits. */
export function numberText(number: number): string {
  const size = Math.abs(number);
  if (size === 0 || (size >= 1e-4 && size < 1e16)) return String(number);
  return number.toExponential().replace(/e([+-])(\d)$/, "e$10$2");
}

/** A number where that is exact, and otherwise its digits, which have the same key. */
export function fromBigInt(value: bigint): Part {
  return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
}

function toPart(value: unknown, field: string): Part {
  if (typeof value === "string") return value;
  if (typeof value === "boolean") return Number(value);
  if (typeof value === "bigint") return fromBigInt(value);
  if (typeof value !== "number" || !Number.isFinite(value)) {
    throw new Refused(`${field} must be a number, a text or a flat list of these; got ${quoted(value)}`);
  }
  if (Math.abs(value) > Number.MAX_SAFE_INTEGER) {
    throw new Refused(`${field} ${value} is too large to be exact: pass a bigint or a text`);
  }
  return Number.isInteger(value) ? value : numberText(value);
}

export function toLabel(value: unknown, field: string): Label {
  if (value === undefined || value === null) throw new Refused(`${field} is missing`);
  return isList(value) ? value.map((part) => toPart(part, field)) : toPart(value, field);
}

/** A label that is to be recorded. */
export function checkedLabel(value: unknown, field: string): Label {
  const label = toLabel(value, field);
  const text = isList(label) ? label.join(",") : String(label);
  if (HALF_A_CHARACTER.test(text)) throw new Refused(`${field} is not valid Unicode: ${quoted(value)}`);
  if (Buffer.byteLength(text) > MAX_LABEL_BYTES) {
    throw new Refused(`the length of ${field} is past the limit max_label_bytes (${MAX_LABEL_BYTES})`);
  }
  return label;
}

/** Unicode has two spellings of an accented letter, and some systems save the other. */
export function composed(text: string): string {
  return PLAIN.test(text) ? text : text.normalize("NFC");
}

function partKey(part: Part): string {
  return typeof part === "number" ? String(part) : composed(part);
}

export function labelKey(label: Label): Key {
  // No valid text begins with half a character, so no text has a list's key.
  return isList(label) ? `\ud800${JSON.stringify(label.map(partKey))}` : partKey(label);
}

export function labelText(label: Label): string {
  return isList(label) ? `(${label.join(", ")})` : String(label);
}

/** The one spelling of an id, so that 42 and "42" are one unit. */
export function idText(id: unknown, field: string): string {
  if (id === "") throw new Refused(`${field} must not be empty`);
  if (Number.isSafeInteger(id)) return String(id);
  const label = checkedLabel(id, field);
  return labelText(isList(label) ? label.map(partKey) : partKey(label));
}
