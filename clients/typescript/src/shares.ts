/** The probabilities that the learned arm and the explorers draw from, once `allowed` is applied. */

import { type Key, type Label, labelKey } from "./labels.js";
import { type Entry, sum } from "./snapshot.js";
import type { Terms } from "./terms.js";

export type Shares = Map<Key, number>;

const BLIND_SHARE = 0.8; // of an explorer's decisions while there is no model
const UNIFORM_SHARE = 0.1; // and afterwards, so that every allowed action holds some surprise
const UNTRIED_SHARE = 0.9;

/**
 * A barred action's probability goes to the best allowed one, and `byScore` gives that one all of it.
 * Undefined if the policy knows of none.
 */
export function permitted(entry: Entry, terms: Terms, byScore = false): Shares | undefined {
  const { probabilities, scores = [] } = entry;
  const logged = entry.logged?.length ? entry.logged : probabilities;
  const options = entry.actions
    .map((action, k) => ({
      key: labelKey(action),
      share: probabilities[k] ?? 0,
      score: scores[k],
      count: logged[k] ?? 0,
    }))
    .filter(({ key }) => terms.permits(key));
  const kept = byScore && scores.length ? [] : options.filter(({ share }) => share > 0);
  const shares: Shares = new Map(kept.map(({ key, share }) => [key, share]));
  const spare = 1 - sum(shares.values());
  if (spare < 1e-6) return shares;
  const [best] = scores.length
    ? options.filter(({ score }) => score !== null).sort((one, other) => Number(other.score) - Number(one.score))
    : options.filter(({ count }) => count > 0).sort((one, other) => other.share - one.share || other.count - one.count);
  return best && shares.set(best.key, (shares.get(best.key) ?? 0) + spare);
}

/** Untried actions first, then the optimistic policy, and always some of each. */
export function explored(
  entry: Entry | undefined,
  known: readonly Label[],
  tried: ReadonlySet<Key> | undefined,
  terms: Terms,
  mostUntried = 1,
): Shares {
  const candidates = terms.allowed ?? [...new Set([...known.map(labelKey), terms.default])];
  const uniform = evenly(candidates);
  const blind = Math.min(Math.max(mostUntried, UNIFORM_SHARE), BLIND_SHARE);
  if (!entry?.optimistic?.length) return mixed(evenly([terms.default]), uniform, blind);
  const { optimistic } = entry;
  const keys = entry.actions.map(labelKey);
  const hopeful = keys.map((key, k) => [key, optimistic[k] ?? 0] as const).filter(([key]) => uniform.has(key));
  const total = sum(hopeful.map(([, share]) => share));
  let shares =
    total > 0.05 ? new Map(hopeful.map(([key, share]) => [key, share / total])) : (permitted(entry, terms) ?? uniform);
  const untried = candidates.filter((key) => !tried?.has(key));
  if (untried.length) shares = mixed(shares, evenly(untried), Math.min(mostUntried, UNTRIED_SHARE));
  return mixed(shares, uniform, UNIFORM_SHARE);
}

/** The actions that the log took there. */
export function loggedIn({ actions, logged = [] }: Entry): Key[] {
  return actions.filter((_, k) => logged[k]).map(labelKey);
}

export function evenly(keys: readonly Key[]): Shares {
  return new Map(keys.map((key) => [key, 1 / keys.length]));
}

function mixed(usual: Shares, other: Shares, share: number): Shares {
  const keys = [...usual.keys(), ...other.keys()];
  return new Map(keys.map((key) => [key, (1 - share) * (usual.get(key) ?? 0) + share * (other.get(key) ?? 0)]));
}
