/** Holds records until they are stored, and numbers them so that the server can count those that never come. */

import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Connection } from "./connection.js";

export const PAUSE_MS = 100;
export const LAST_MS = 5000;
const RETRY_MS = 1000;
const BATCH_CHARACTERS = 1 << 20;

/** What `work` gives, or `otherwise` if it has not ended in time. */
export async function within<T>(ms: number, work: Promise<T>, otherwise: T): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<T>((resolve) => {
    timer = setTimeout(resolve, Math.min(ms, 2 ** 31 - 1), otherwise);
  });
  return Promise.race([work, late]).finally(() => clearTimeout(timer));
}

/** At most `capacity` records wait. Newer ones are then dropped, and counted in `lost`. */
export class Recorder {
  static readonly #withRecords = new Set<Recorder>();
  static #watchesExit = false;

  lost = 0;
  readonly #connection: Connection;
  readonly #warn: (message: string) => void;
  readonly #name = randomBytes(8).toString("hex");
  #capacity: number;
  #waiting: string[] = [];
  #made = 0;
  #settled = 0; // stored, or reported as lost
  #reported = 0;
  #trouble: string | undefined;
  #retryAt = 0;
  #notBefore = 0; // as the server asked
  #sending = Promise.resolve(true);
  #round = 0; // sends that were asked for before the last giving up are not made

  constructor(connection: Connection, capacity: number, warn: (message: string) => void) {
    this.#connection = connection;
    this.#capacity = capacity;
    this.#warn = warn;
    Recorder.#watchExit();
  }

  add(record: string): void {
    this.#made++;
    if (this.#waiting.length >= this.#capacity) this.#lose(1, "the buffer is closed or full");
    else if (this.#waiting.push(record) === 1) Recorder.#withRecords.add(this);
  }

  async sendIfDue(): Promise<void> {
    if (performance.now() >= this.#retryAt) await this.#sendSome();
  }

  /** Whether everything that waited was stored in time. */
  async flush(ms: number): Promise<boolean> {
    const deadline = performance.now() + ms;
    while (!(await within(deadline - performance.now(), this.#sendSome(), false))) {
      if (performance.now() + PAUSE_MS > deadline) return false;
      await sleep(PAUSE_MS);
    }
    return true;
  }

  async close(): Promise<void> {
    if (!this.#capacity) return;
    this.#capacity = 0;
    await this.#sendOrGiveUp();
  }

  async #sendOrGiveUp(): Promise<void> {
    // One early try is better than a certain loss.
    if (this.#notBefore > performance.now() + LAST_MS) this.#notBefore = 0;
    if (await this.flush(LAST_MS)) return;
    this.#round++;
    this.#connection.abort();
    await this.#sending;
    this.#dropAll(`they were still unsent at closing: ${this.#trouble}`);
  }

  /** Whether all that waited at first has gone. One send runs at a time. */
  #sendSome(): Promise<boolean> {
    const round = this.#round;
    this.#sending = this.#sending.then(async () => {
      if (round !== this.#round || performance.now() < this.#notBefore) return false;
      try {
        await this.#sendWaiting();
        this.#trouble = undefined;
        return true;
      } catch (error) {
        const { message } = error as Error;
        if (!this.#trouble) this.#warn(`records wait: ${message}`);
        this.#trouble = message;
        this.#retryAt = performance.now() + RETRY_MS;
        return false;
      }
    });
    return this.#sending;
  }

  async #sendWaiting(): Promise<void> {
    let left = this.#waiting.length;
    let most = left;
    while (left) {
      const batch = this.#nextBatch(Math.min(left, most));
      const refusal = await this.#post(batch);
      if (refusal) {
        most = batch.length > 1 ? batch.length >> 1 : left;
        if (batch.length > 1) continue;
        this.#lose(1, refusal); // it would block the rest
      }
      this.#waiting.splice(0, batch.length);
      left -= batch.length;
    }
    if (this.lost > this.#reported) await this.#post([]);
    if (!this.#waiting.length) Recorder.#withRecords.delete(this);
  }

  #nextBatch(most: number): string[] {
    let [count, size] = [0, 0];
    while (count < most && size < BATCH_CHARACTERS) size += this.#waiting[count++]?.length ?? 0;
    return this.#waiting.slice(0, count);
  }

  /** Gives the reason if the server will never take this batch. docs/clients.md describes the numbers. */
  async #post(batch: string[]): Promise<string | undefined> {
    const lost = this.lost - this.#reported;
    const path = `/records?client=${this.#name}&first=${this.#settled}&lost=${lost}&made=${this.#made}`;
    const headers = { "Content-Type": "application/json" };
    const { status, text, pauseMs } = await this.#connection.request(path, headers, `[${batch}]`);
    if (status === 200) {
      this.#settled += lost + batch.length;
      this.#reported += lost;
      return undefined;
    }
    if (status === 413 && batch.length) return "one is larger than the server's max_request_bytes";
    const why = `the server answered ${status}: ${text.slice(0, 200).replace(/\p{C}/gu, " ")}`;
    if ((status === 400 || status === 422) && batch.length) {
      await this.#post([]); // if that is refused too, the fault is not in the records, and they wait
      return why;
    }
    this.#notBefore = performance.now() + pauseMs;
    throw new Error(why);
  }

  #dropAll(why: string): void {
    const { length } = this.#waiting;
    this.#waiting = [];
    Recorder.#withRecords.delete(this);
    if (length) this.#lose(length, why);
  }

  #lose(records: number, why: string): void {
    const before = this.lost;
    this.lost += records;
    // At 1, 10, 100 and so on.
    if (!before || String(before).length < String(this.lost).length) {
      this.#warn(`${this.lost} records of decisions and outcomes were lost so far: ${why}`);
    }
  }

  static #watchExit(): void {
    if (Recorder.#watchesExit) return;
    Recorder.#watchesExit = true;
    process.on("beforeExit", () => {
      for (const recorder of Recorder.#withRecords) void recorder.#sendOrGiveUp();
    });
    process.on("exit", () => {
      for (const recorder of Recorder.#withRecords) recorder.#dropAll("the process exited before `close` had ended");
    });
  }
}
