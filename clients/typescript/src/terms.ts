import { checkedLabel, isList, type Key, type Label, labelKey, numberText } from "./labels.js";
import { quoted, Refused } from "./refused.js";

export type Value = string | number | boolean | bigint;
export type Action = Value | readonly Value[];

const MAX_ACTIONS = 10_000;

/** What a caller permits, and how it spells its actions. */
export class Terms {
  readonly default: Key;
  readonly allowed: readonly Key[] | undefined;
  /** The actions that the call names, as they are recorded. */
  readonly labels = new Map<Key, Label>();
  readonly #spelt = new Map<Key, Action>();

  constructor(fallback: Action, allowed: readonly Action[] | undefined) {
    if (fallback === undefined || fallback === null) {
      throw new Refused("default is missing: it is what the old rule would do");
    }
    if (allowed !== undefined) {
      if (!isList(allowed)) throw new Refused(`allowed must be a list of actions; got ${quoted(allowed)}`);
      this.allowed = [...new Set(allowed.map((action) => this.#note(action, "each of allowed")))];
      if (!this.allowed.length || this.allowed.length > MAX_ACTIONS) {
        throw new Refused("allowed must list from 1 to 10,000 actions");
      }
    }
    this.default = this.#note(fallback, "default");
    if (this.allowed && !this.allowed.includes(this.default)) {
      throw new Refused(`default ${quoted(fallback)} is not among the allowed actions`);
    }
  }

  permits(key: Key): boolean {
    return !this.allowed || this.labels.has(key);
  }

  /** An action as this call names it, or else in the kind of its default, or else as it was `learned`. */
  given(label: Label, learned: ReadonlyMap<Key, Action>): Action {
    const key = labelKey(label);
    const alike = this.#spelt.get(key) ?? inKindOf(this.#spelt.get(this.default), label);
    return alike !== label || this.#spelt.has(key) ? alike : (learned.get(key) ?? label);
  }

  #note(action: Action, field: string): Key {
    const label = checkedLabel(action, field);
    const key = labelKey(label);
    this.labels.set(key, label);
    this.#spelt.set(key, action);
    return key;
  }
}

function inKindOf(example: Action | undefined, label: Label): Action {
  if (isList(label)) {
    const isAlike = isList(example) && example.length === label.length;
    return isAlike ? label.map((part, place) => inKindOf(example[place], part) as Value) : label;
  }
  const [text, number] = [String(label), Number(label)];
  const isWhole = /^(0|-?[1-9]\d*)$/.test(text);
  if (typeof example === "bigint" && isWhole) return BigInt(text);
  // "2.50" and "007" are only ever texts.
  const isFraction = Number.isFinite(number) && !Number.isInteger(number) && numberText(number) === text;
  if (typeof example === "string" || isList(example) || !(isWhole ? Number.isSafeInteger(number) : isFraction)) {
    return label;
  }
  return typeof example === "boolean" && (number === 0 || number === 1) ? number === 1 : number;
}
