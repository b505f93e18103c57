import type { Json } from "./fields.js";
import { type Key, type Label, labelKey } from "./labels.js";
import { Refused } from "./refused.js";
import { Rules } from "./rules.js";
import { type Entry, RULES_FORMAT, readSnapshot, type Snapshot } from "./snapshot.js";
import { Table } from "./table.js";

/** The questions that a table and a tree both answer. */
export interface Lookup {
  label(state: Json): Label;
  /** Whether the log compared any actions there. */
  hasEvidence(entry: Entry): boolean;
  /** The actions that explorers need not try first. */
  tried(entry: Entry): ReadonlySet<Key>;
  explain(entry: Entry): { rule: number | null; reason: string };
}

/** A finished policy. The constructor throws if the document is no snapshot. */
export class Policy {
  readonly snapshot: Snapshot;
  readonly lookup: Lookup;
  readonly #entries: Map<Key, Entry>[] = []; // by period

  constructor(document: string) {
    this.snapshot = readSnapshot(document);
    this.lookup = this.snapshot.format === RULES_FORMAT ? new Rules(this.snapshot) : new Table(this.snapshot.recipe);
    for (const entry of this.snapshot.states) {
      const period = entry.period ?? 0;
      this.#entries[period] ??= new Map();
      this.#entries[period].set(labelKey(entry.state), entry);
    }
  }

  /** The snapshot's entry for a state, if it has one. */
  entry(state: Json, period: number | undefined): Entry | undefined {
    const { horizon } = this.snapshot.learner;
    if (!horizon && period) throw new Refused("period was given, but this policy has no horizon");
    if (horizon && period === undefined)
      throw new Refused(`period is missing: this policy has a horizon of ${horizon}`);
    if (horizon && period && period >= horizon) {
      throw new Refused(`period must be a whole number, from 0 to ${horizon - 1}; got ${period}`);
    }
    const key = labelKey(this.lookup.label(state));
    return this.#entries[period ?? 0]?.get(key);
  }

  /** A lower version that was made later comes from a learner that started anew. Files are version 0. */
  isOlderThan({ snapshot: held }: Policy): boolean {
    const { version, created_at } = this.snapshot;
    return version > 0 && version < held.version && created_at <= held.created_at;
  }
}
