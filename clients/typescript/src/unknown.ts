/** Notices the values of a state that a policy was not learned on, such as `Gold` for `gold`, or `50%` for 50. */

import { asNumber, asText, isNested, type Json, toCell } from "./fields.js";
import { isList, type Label, labelText } from "./labels.js";
import type { Policy } from "./policy.js";
import { quoted } from "./refused.js";
import { Rules } from "./rules.js";

/** `value` is null for a field that was left out, though the log always had it. */
export interface Unknown {
  field: string;
  value: string | null;
  count: number;
}

const PLACEHOLDERS = new Set(["na", "n/a", "nan", "null", "none", "nil", "nat", "missing", "-", "--", "?", "."]);
const [MOST_COUNTED, MOST_WARNINGS, LONGEST] = [1000, 20, 100];

/** What a policy knows of each field that it reads. */
class Vocabulary {
  readonly #texts = new Map<string, Set<string>>();
  readonly #quantities = new Set<string>();
  /** Where a field's texts are too many to list, only a look-alike of one in the rules is sure to be a slip. */
  readonly #open = new Set<string>();

  constructor(readonly policy: Policy) {
    const { splits = [], learner, states, terminal = [] } = policy.snapshot;
    const listed = new Map(Object.entries(learner.texts ?? {}));
    for (const { field, at, among = [] } of splits) {
      this.#add(field, [...among, ...(listed.get(field) ?? [])]);
      if (typeof at === "number") this.#quantities.add(field);
      if (among.length && !listed.has(field)) this.#open.add(field);
    }
    if (policy.lookup instanceof Rules) return;
    for (const label of [...states.map(({ state }) => state), ...terminal]) {
      for (const [field, text] of this.#parts(label)) this.#add(field, [text]);
    }
  }

  unknown(state: Json): [string, string | null][] {
    const { lookup, snapshot } = this.policy;
    if (!(lookup instanceof Rules)) {
      const isKnown = (field: string, text: string) =>
        this.#texts.get(field)?.has(text) || Object.hasOwn(snapshot.recipe?.bins ?? {}, field);
      return this.#parts(lookup.label(state)).filter(([field, text]) => !isKnown(field, text));
    }
    const found: [string, string | null][] = [];
    const valueIn = lookup.named(state);
    for (const [field, texts] of this.#texts) {
      const value = valueIn(field);
      if (typeof value === "string" ? texts.has(value) : typeof value === "number" && this.#quantities.has(field))
        continue;
      if (isNested(value) || (typeof value === "number" && Math.abs(value) > 1e100)) continue;
      const text = asText(toCell(value, field));
      if (!this.#knows(field, text)) found.push([field, text]);
    }
    return found;
  }

  inWords(field: string, text: string | null): string {
    if (text === null) return `${quoted(field)} is missing, which it never was in the log`;
    const alike = this.#alike(field, text);
    const cause = alike ? ` (the log has ${quoted(alike)})` : this.#quantities.has(field) ? " (it is no number)" : "";
    return `${quoted(field)} is ${quoted(text)}${cause}`;
  }

  #knows(field: string, text: string | null): boolean {
    const mayLack = this.policy.snapshot.learner.with_missing?.includes(field) ?? true;
    if (text === null) return mayLack;
    if (this.#texts.get(field)?.has(text)) return true;
    const isNumber = !Number.isNaN(asNumber(text)) || (mayLack && PLACEHOLDERS.has(text.toLowerCase()));
    return (isNumber && this.#quantities.has(field)) || (this.#open.has(field) && !this.#alike(field, text));
  }

  #alike(field: string, text: string): string | undefined {
    return [...(this.#texts.get(field) ?? [])].find((known) => known.toLowerCase() === text.trim().toLowerCase());
  }

  #add(field: string, texts: readonly string[]): void {
    const known = this.#texts.get(field) ?? new Set();
    for (const text of texts) known.add(text);
    this.#texts.set(field, known);
  }

  #parts(label: Label): [string, string][] {
    const fields = this.policy.snapshot.recipe?.fields ?? ["state"];
    const parts: readonly Label[] = fields.length > 1 && isList(label) ? label : [label];
    return parts.map((part, place) => [String(fields[place]), labelText(part)]);
  }
}

/** Counts them over one policy after another, and warns of the first few. */
export class UnknownValues {
  readonly counts = new Map<string, Unknown>();
  #vocabulary: Vocabulary | undefined;

  constructor(readonly warn: (message: string) => void) {}

  note(policy: Policy, state: Json): void {
    if (this.#vocabulary?.policy !== policy) this.#vocabulary = new Vocabulary(policy);
    for (const [field, text] of this.#vocabulary.unknown(state)) {
      let value = text?.slice(0, LONGEST) ?? null;
      if (this.counts.size >= MOST_COUNTED && !this.counts.has(JSON.stringify([field, value])))
        value = "(other values)";
      const key = JSON.stringify([field, value]);
      const count = (this.counts.get(key)?.count ?? 0) + 1;
      this.counts.set(key, { field, value, count });
      if (count === 1 && this.counts.size <= MOST_WARNINGS) {
        const words = this.#vocabulary.inWords(field, value);
        this.warn(`the policy was not learned on this: ${words}; \`client.unknown\` counts such values`);
      }
    }
  }
}
