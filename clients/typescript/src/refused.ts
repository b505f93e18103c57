import { inspect } from "node:util";

/** Input that cannot be decided on or recorded. The message names the cause. */
export class Refused extends Error {
  override name = "Refused";
}

/** A user's value, short and with control characters escaped, for a message. */
export function quoted(value: unknown): string {
  return inspect(value, { depth: 1, maxStringLength: 60, maxArrayLength: 20, breakLength: Infinity, compact: true });
}
