/** Which arm of the experiment a unit is in. docs/deciding.md gives the hash. */

import { createHash } from "node:crypto";
import type { Rollout } from "./snapshot.js";

export type Arm = "control" | "learned" | "explorer";

/** A number from 0 to 1 that is the same in every process and language. */
export function pointOf(salt: string, text: string): number {
  const digest = createHash("sha256").update(`${salt}:${text}`).digest();
  return (digest.readUInt32BE(0) * 2 ** 21 + (digest.readUInt32BE(4) >>> 11)) / 2 ** 53;
}

/** The learned arm grows from 0 and the explorers' from 1, so that raising a share moves nobody back. */
export function armAt(point: number, { learned, explorers }: Rollout): Arm {
  return point >= 1 - explorers ? "explorer" : point < learned ? "learned" : "control";
}
