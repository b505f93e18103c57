import type { Arm } from "./arms.js";
import { isList, isSame } from "./labels.js";
import type { Entry } from "./snapshot.js";

type ByArm<T> = Record<Arm, Map<Entry | undefined, T>>;

const KEPT = 20_000;

/** Keeps what depends only on the caller's terms, the arm and the entry, in bounded memory. */
export class Prepared<T> {
  readonly #byTerms = new Map<string, ByArm<T>>();
  #last: { terms: unknown[]; kept: ByArm<T> } | undefined;
  #count = 0;

  /** Undefined for terms that JSON cannot tell apart, or that hold a list, which the caller may yet change. */
  for(fallback: unknown, allowed: readonly unknown[] | undefined): ByArm<T> | undefined {
    if (allowed !== undefined && !(isList(allowed) && allowed.length)) return undefined;
    const terms = allowed ? [fallback, ...allowed] : [fallback];
    if (this.#last && isSame(terms, this.#last.terms)) return this.#last.kept;
    if (!terms.every((term) => typeof term === "string" || typeof term === "boolean" || Number.isFinite(term))) {
      return undefined;
    }
    const key = JSON.stringify(terms);
    let kept = this.#byTerms.get(key);
    if (!kept) {
      this.count();
      kept = { control: new Map(), learned: new Map(), explorer: new Map() };
      this.#byTerms.set(key, kept);
    }
    this.#last = { terms, kept };
    return kept;
  }

  /** Call it for each thing that is added. */
  count(): void {
    if (++this.#count % KEPT) return;
    this.#byTerms.clear();
    this.#last = undefined;
  }
}
