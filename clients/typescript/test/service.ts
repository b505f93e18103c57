/** Runs the real service, and other programs, for the tests. */

import { type ChildProcess, execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer, type RequestListener } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import type { TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

/** npm runs its scripts in the package's folder. */
export const PACKAGE = process.cwd();
export const ROOT = resolve(PACKAGE, "../..");
export const PYTHON = process.env.TEST_PYTHON ?? join(ROOT, ".venv/bin/python");
export const run = promisify(execFile);

export async function until<T>(condition: () => T | Promise<T>): Promise<NonNullable<T>> {
  const deadline = Date.now() + 90_000;
  for (; Date.now() < deadline; await sleep(50)) {
    const result = await condition();
    if (result) return result;
  }
  throw new Error(`waited in vain for ${condition}`);
}

export function scratchFolder(t: TestContext, parent = tmpdir()): string {
  const folder = mkdtempSync(join(parent, "spdstream-"));
  t.after(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  return folder;
}

/** A stand-in, for answers that the real service cannot be made to give. Returns its address. */
export async function standIn(t: TestContext, listener: RequestListener): Promise<string> {
  const server = createServer(listener).listen(0, "127.0.0.1");
  await once(server, "listening");
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** `spdstream run`. After `kill`, `start` brings it back on the same port with the same state. */
export class Learner {
  static readonly TOKEN = "hush-hush";
  url = "http://127.0.0.1:0";
  readonly #flags: string[];
  #process: ChildProcess | undefined;

  constructor(t: TestContext, flags: string) {
    t.after(() => this.kill());
    this.#flags = [...flags.split(" "), "--state-dir", scratchFolder(t), "--publish-every", "0.3"];
  }

  async start(): Promise<this> {
    const command = ["-m", "spdstream", "run", "--port", new URL(this.url).port, ...this.#flags];
    const env = { ...process.env, SPDSTREAM_TOKEN: Learner.TOKEN };
    const child = spawn(PYTHON, command, { env, stdio: ["ignore", "ignore", "pipe"] });
    this.#process = child;
    let log = "";
    child.stderr.on("data", (data) => {
      log += data;
    });
    this.url = await until(() => {
      if (child.exitCode !== null) throw new Error(log);
      return /serving at (\S+)/.exec(log)?.[1];
    });
    return this;
  }

  async kill(): Promise<void> {
    if (this.#process?.kill("SIGKILL")) await once(this.#process, "exit");
  }

  // biome-ignore lint/suspicious/noExplicitAny: the tests assert what it holds
  async ask(path: string, body?: unknown): Promise<any> {
    const request = body === undefined ? {} : { method: "POST", body: JSON.stringify(body) };
    const response = await fetch(this.url + path, {
      ...request,
      headers: { Authorization: `Bearer ${Learner.TOKEN}` },
    });
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  }
}
