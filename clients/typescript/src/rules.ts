/** Follows a tree of rules from a state's raw fields to the rule that covers it. */

import { asNumber, asText, flat, isNested, type Json, matchedNames, toCell } from "./fields.js";
import { isSame, type Key } from "./labels.js";
import type { Lookup } from "./policy.js";
import { quoted, Refused } from "./refused.js";
import { loggedIn } from "./shares.js";
import type { Entry, Snapshot, Split } from "./snapshot.js";
import { conditions } from "./words.js";

const SHAPES = 256;

export class Rules implements Lookup {
  readonly #snapshot: Snapshot;
  readonly #splits: readonly (Split & { texts: Set<string> })[];
  readonly #namesByShape = new Map<string, Map<string, string>>();
  #last: { given: string[]; names: Map<string, string> } | undefined;
  #conditions: Map<number, string> | undefined;
  #tried: Set<Key> | undefined;

  constructor(snapshot: Snapshot) {
    this.#snapshot = snapshot;
    this.#splits = (snapshot.splits ?? []).map((split) => ({ ...split, texts: new Set(split.among) }));
  }

  /** The rule's number, from 1. A field that is left out is a missing value. */
  label(state: Json): number {
    const valueIn = this.named(state);
    let place = -1;
    for (let split = this.#splits[0]; split; split = place < 0 ? undefined : this.#splits[place]) {
      const value = valueIn(split.field);
      let passes: boolean | undefined;
      if (split.at === undefined || split.at === null) {
        const text = asText(toCell(value, split.field));
        passes = text === null ? split.missing : split.texts.has(text);
      } else {
        const number = typeof value === "number" ? value : asNumber(toCell(value, split.field));
        passes = Number.isNaN(number) ? split.missing : number <= split.at;
      }
      place = passes ? split.yes : split.no;
    }
    return -place;
  }

  /** The state's value for each field, by the name that it was learned under. */
  named(state: Json): (field: string) => Json | undefined {
    if (!isNested(state)) {
      const wanted = quoted(this.#snapshot.learner.features);
      throw new Refused(`state must be a record of the fields ${wanted}; got ${quoted(state)}`);
    }
    const fields = flat(state);
    const names = this.#names(Object.keys(fields));
    return (field) => {
      const name = names.get(field);
      return name === undefined ? undefined : fields[name];
    };
  }

  hasEvidence({ gain }: Entry): boolean {
    return typeof gain === "number";
  }

  /** Under any rule, as the model carries what an action did in one state over to the others. */
  tried(): ReadonlySet<Key> {
    this.#tried ??= new Set(this.#snapshot.states.flatMap(loggedIn));
    return this.#tried;
  }

  explain({ state }: Entry): { rule: number; reason: string } {
    this.#conditions ??= conditions(this.#splits, this.#snapshot.learner.with_missing ?? []);
    return { rule: Number(state), reason: this.#conditions.get(Number(state)) ?? "" };
  }

  /** For each field that was learned from, the caller's name for it. */
  #names(given: string[]): Map<string, string> {
    if (this.#last && isSame(given, this.#last.given)) return this.#last.names;
    const shape = given.join("\0");
    let names = this.#namesByShape.get(shape);
    if (!names) {
      const wanted = this.#snapshot.learner.features ?? [];
      names = matchedNames(wanted, given);
      if (wanted.length && !names.size) throw new Refused(`state has none of the fields ${quoted(wanted)}`);
      if (this.#namesByShape.size >= SHAPES) this.#namesByShape.clear();
      this.#namesByShape.set(shape, names);
    }
    this.#last = { given, names };
    return names;
  }
}
