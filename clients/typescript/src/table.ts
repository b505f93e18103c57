/** Finds a state's label in a policy that is a table. */

import { DEEPEST, type Fields, flattened, isFields, type Json, matchedNames, trimmed } from "./fields.js";
import { isList, type Key, type Label, labelText, numberText, toLabel } from "./labels.js";
import type { Lookup } from "./policy.js";
import { quoted, Refused } from "./refused.js";
import { loggedIn } from "./shares.js";
import type { Entry, Recipe } from "./snapshot.js";

const MISSING_BIN = "missing";
const SPELT_NUMBER = /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?$/;

interface Bins {
  edges: readonly number[];
  names: readonly string[];
}

export class Table implements Lookup {
  readonly #fields: readonly string[] | undefined;
  readonly #bins: Map<string, Bins>;

  /** With a recipe, a state is built from raw fields. Without, it is a label already. */
  constructor(recipe: Recipe | null | undefined) {
    this.#fields = recipe?.fields;
    this.#bins = new Map(Object.entries(recipe?.bins ?? {}).map(([field, edges]) => [field, binsOf(edges)]));
  }

  label(state: Json): Label {
    const fields = this.#fields;
    if (!fields) {
      if (isFields(state))
        throw new Refused("state is a record of fields, but this policy was learned from plain labels");
      return toLabel(state, "state");
    }
    const values = this.#values(fields, state);
    const parts = fields.map((field, place) => this.#binned(field, values[place] ?? null));
    return toLabel(parts.length === 1 ? parts[0] : parts, "state");
  }

  hasEvidence({ logged = [] }: Entry): boolean {
    return !logged.length || logged.filter((count) => count > 0).length > 1;
  }

  tried(entry: Entry): ReadonlySet<Key> {
    return new Set(loggedIn(entry));
  }

  explain({ state }: Entry): { rule: null; reason: string } {
    const fields = this.#fields;
    if (!fields) return { rule: null, reason: labelText(state) };
    const parts: readonly Label[] = fields.length > 1 && isList(state) ? state : [state];
    return { rule: null, reason: parts.map((part, place) => `${fields[place]}: ${labelText(part)}`).join(", ") };
  }

  #values(fields: readonly string[], state: Json): readonly Json[] {
    if (isFields(state)) return fields.map((field) => this.#pick(state, field));
    if (isList(state) && state.length !== fields.length && fields.every((field) => /\.\d+$/.test(field))) {
      // It is the vector itself, and not the fields' values in order.
      return this.#values(fields, { [String(fields[0]).replace(/\.\d+$/, "")]: state });
    }
    if (fields.length === 1) return [state];
    if (isList(state) && state.length === fields.length) return state;
    throw new Refused(`state needs the fields ${quoted(fields)}; got ${quoted(state)}`);
  }

  #pick(state: Fields, field: string): Json {
    let value = state[field];
    if (!Object.hasOwn(state, field)) {
      const found = dotted(state, "", DEEPEST, /\.\d+(\.|$)/.test(field) ? flattened(state) : new Map());
      const key = matchedNames([field], [...found.keys()]).get(field);
      value = key === undefined ? undefined : found.get(key);
    }
    if (value === undefined || (value === null && !this.#bins.has(field))) {
      throw new Refused(`state lacks the field ${quoted(field)}`);
    }
    return value;
  }

  #binned(field: string, value: Json): Json | undefined {
    const bins = this.#bins.get(field);
    if (!bins || (typeof value === "string" && bins.names.includes(value))) return value;
    if (value === null || value === "" || value === MISSING_BIN || Number.isNaN(value)) return MISSING_BIN;
    const isNumber = typeof value === "string" ? SPELT_NUMBER.test(trimmed(value)) : typeof value !== "object";
    const number = Number(typeof value === "string" ? trimmed(value) : value);
    if (!isNumber || !Number.isFinite(number)) {
      throw new Refused(`${quoted(field)} must be a finite number to be binned; got ${quoted(value)}`);
    }
    return bins.names[bins.edges.findLastIndex((edge) => edge <= number) + 1];
  }
}

function binsOf(edges: readonly number[]): Bins {
  const texts = edges.map((edge) => (Object.is(edge, -0) ? "-0" : numberText(edge)));
  const lows = ["(-inf", ...texts.map((text) => `[${text}`)];
  return { edges, names: lows.map((low, place) => `${low}, ${texts[place] ?? "inf"})`) };
}

/** Like `flattened`, but a list stays whole. */
function dotted(record: Fields, prefix: string, depth: number, found: Map<string, Json>): Map<string, Json> {
  for (const [key, value] of Object.entries(record)) {
    if (depth && isFields(value) && Object.keys(value).length) dotted(value, `${prefix}${key}.`, depth - 1, found);
    else found.set(prefix + key, value);
  }
  return found;
}
