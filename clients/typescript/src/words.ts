/** Each rule's conditions, in the words that `spdstream show` prints. */

import { numberText } from "./labels.js";
import type { Split } from "./snapshot.js";

const ANY_NUMBER = 1e300; // a split at this asks only whether a number is there
const TEXTS_SHOWN = 6;
const READS_AS_A_CONDITION = /,|(?<![\p{L}\p{N}_])(and|or|nor|not|missing|given)(?![\p{L}\p{N}_])/u;

/** What a path through the tree says of one field's numbers, or of its texts. */
interface Range {
  field: string;
  low: number;
  high: number;
  among?: readonly string[];
  besides: readonly string[];
  missing: boolean;
}

/** By the rule's number. Missing values are mentioned only for the fields that the log left out at times. */
export function conditions(splits: readonly Split[], withMissing: readonly string[]): Map<number, string> {
  const found = new Map<number, string>();
  const waiting: [number, Map<string, Range>][] = [[splits.length ? 0 : -1, new Map()]];
  for (const [place, region] of waiting) {
    const split = splits[place];
    if (!split) {
      const said = [...region.values()].map((range) => inWords(range, withMissing.includes(range.field)));
      found.set(-place, said.join(" and ") || "always");
      continue;
    }
    const key = `${typeof split.at === "number"} ${split.field}`;
    const known = region.get(key) ?? { field: split.field, low: -Infinity, high: Infinity, besides: [], missing: true };
    waiting.push([split.yes, new Map(region).set(key, after(known, split, true))]);
    waiting.push([split.no, new Map(region).set(key, after(known, split, false))]);
  }
  return found;
}

function after(known: Range, { at, among = [], missing = false }: Split, passed: boolean): Range {
  const range = { ...known, missing: known.missing && missing === passed };
  if (typeof at === "number") {
    return passed ? { ...range, high: Math.min(known.high, at) } : { ...range, low: Math.max(known.low, at) };
  }
  if (passed) {
    const isLeft = (text: string) => (known.among?.includes(text) ?? true) && !known.besides.includes(text);
    return { ...range, among: among.filter(isLeft) };
  }
  const left = known.among?.filter((text) => !among.includes(text));
  return { ...range, among: left, besides: [...known.besides, ...among] };
}

function inWords({ field, low, high, among, besides, missing }: Range, mayLack: boolean): string {
  if (low >= Math.min(high, ANY_NUMBER) || among?.length === 0) return `${field} is missing`;
  let said: string;
  if (among || besides.length) said = `${field} is ${listed(among ?? besides, !among)}`;
  else if (high < ANY_NUMBER) said = `${low > -Infinity ? `${numberText(low)} < ` : ""}${field} ≤ ${numberText(high)}`;
  else said = low > -Infinity ? `${field} > ${numberText(low)}` : `${field} is given`;
  return missing && mayLack ? `${said} (or missing)` : said;
}

function listed(given: readonly string[], excluded: boolean): string {
  const texts = [...new Set(given)].sort((one, other) => Buffer.compare(Buffer.from(one), Buffer.from(other)));
  const shown = texts.slice(0, TEXTS_SHOWN).map((text) => (READS_AS_A_CONDITION.test(text) ? `"${text}"` : text));
  if (texts.length === 1) return `${excluded ? "not " : ""}${shown[0]}`;
  if (texts.length === 2) return excluded ? `neither ${shown.join(" nor ")}` : `either ${shown.join(" or ")}`;
  const more = texts.length > TEXTS_SHOWN ? `, ${texts.length - TEXTS_SHOWN} more` : "";
  return `${excluded ? "none" : "one"} of ${shown.join(", ")}${more}`;
}
