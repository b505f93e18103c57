import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import { buffer } from "node:stream/consumers";
import { gunzipSync } from "node:zlib";

const REQUEST_MS = 10_000;
const IDLE_MS = 4000; // the server closes an idle connection after five seconds
const LONGEST_PAUSE_MS = 60_000; // a wrong Retry-After must not hide the off switch for long
// As `URL` spells them.
const THIS_MACHINE = /^((.+\.)?localhost\.?|127(\.\d+){3}|0\.0\.0\.0|\[::1?\]|\[::ffff:7f..:\w+\])$/;

export interface Answer {
  status: number;
  headers: http.IncomingHttpHeaders;
  text: string;
  /** What its Retry-After asks for, or else 0. */
  pauseMs: number;
}

/** Requests to one server. Each has a time limit, and all can be cut short. */
export class Connection {
  readonly #url: string;
  readonly #headers: Record<string, string>;
  readonly #protocol: typeof http | typeof https;
  readonly #agent: http.Agent | undefined;
  readonly #underWay = new Set<AbortController>();

  constructor(url: string, token: string | undefined) {
    if (!/^https?:\/\//.test(url)) throw new TypeError("url must start with http:// or https://");
    if (token && !/^[ -~]+$/.test(token.trim())) throw new TypeError("the token must be printable ASCII");
    this.#url = `${url.replace(/\/+$/, "")}/v1`;
    this.#headers = token ? { Authorization: `Bearer ${token.trim()}` } : {};
    this.#protocol = url.startsWith("https") ? https : http;
    // The global agent may lead to a proxy.
    if (THIS_MACHINE.test(new URL(url).hostname)) {
      this.#agent = new this.#protocol.Agent({ keepAlive: true, timeout: IDLE_MS });
    }
  }

  /** With a body it is a POST. */
  async request(path: string, headers: Record<string, string>, body?: string, ms = REQUEST_MS): Promise<Answer> {
    const control = new AbortController();
    const timer = setTimeout(() => control.abort(), ms);
    this.#underWay.add(control);
    try {
      const request = this.#protocol.request(this.#url + path, {
        method: body === undefined ? "GET" : "POST",
        headers: { "Accept-Encoding": "gzip", ...this.#headers, ...headers },
        agent: this.#agent,
        signal: control.signal,
      });
      request.on("error", () => {}); // one that comes after the answer has begun also fails the reading
      const [response] = (await once(request.end(body), "response")) as [http.IncomingMessage];
      const bytes = await buffer(response);
      const isPacked = bytes.length > 0 && response.headers["content-encoding"] === "gzip";
      return {
        status: response.statusCode ?? 0,
        headers: response.headers,
        text: String(isPacked ? gunzipSync(bytes) : bytes),
        pauseMs: askedPause(response.headers["retry-after"]),
      };
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      const cause = control.signal.aborted ? "it did not answer in time" : message || code;
      throw new Error(`the policy server cannot be reached: ${cause}`);
    } finally {
      clearTimeout(timer);
      this.#underWay.delete(control);
    }
  }

  abort(): void {
    for (const control of this.#underWay) control.abort();
  }
}

/** Retry-After holds seconds or a date. */
function askedPause(text = ""): number {
  const ms = /^\d+$/.test(text) ? 1000 * Number(text) : Date.parse(text) - Date.now();
  return Math.min(Math.max(ms || 0, 0), LONGEST_PAUSE_MS);
}
