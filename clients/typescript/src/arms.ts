/** Which arm of the experiment a unit is in. docs/deciding.md gives the hash. */

import crypto from "node:crypto";
import type { Rollout } from "./snapshot.js";

export type Arm = "control" | "learned" | "explorer";

/** `hash` is several times faster, but came only with Node 20.12. */
function sha256(text: string): string {
  return crypto.hash ? crypto.hash("sha256", text) : crypto.createHash("sha256").update(text).digest("hex");
}

/** A number from 0 to 1 that is the same in every process and language. */
export function pointOf(salt: string, text: string): number {
  const digits = sha256(`${salt}:${text}`);
  const [high, low] = [Number.parseInt(digits.slice(0, 8), 16), Number.parseInt(digits.slice(8, 16), 16)];
  return (high * 2 ** 21 + (low >>> 11)) / 2 ** 53;
}

/** The learned arm grows from 0 and the explorers' from 1, so that raising a share moves nobody back. */
export function armAt(point: number, { learned, explorers }: Rollout): Arm {
  return point >= 1 - explorers ? "explorer" : point < learned ? "learned" : "control";
}
