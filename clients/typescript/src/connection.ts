const REQUEST_MS = 10_000;

export interface Answer {
  status: number;
  headers: Headers;
  text: string;
}

/** Requests to one server. Each has a time limit, and all can be cut short. */
export class Connection {
  readonly #url: string;
  readonly #headers: Record<string, string>;
  readonly #underWay = new Set<AbortController>();

  constructor(url: string, token: string | undefined) {
    if (!/^https?:\/\//.test(url)) throw new TypeError("url must start with http:// or https://");
    // `fetch` would put a bad header's value into its error, and so into the log.
    if (token && !/^[ -~]+$/.test(token.trim())) throw new TypeError("the token must be printable ASCII");
    this.#url = `${url.replace(/\/+$/, "")}/v1`;
    this.#headers = token ? { Authorization: `Bearer ${token.trim()}` } : {};
  }

  /** With a body it is a POST. */
  async request(path: string, headers: Record<string, string>, body?: string): Promise<Answer> {
    const control = new AbortController();
    const timer = setTimeout(() => control.abort(new Error("it did not answer in time")), REQUEST_MS);
    this.#underWay.add(control);
    try {
      const response = await fetch(this.#url + path, {
        method: body === undefined ? "GET" : "POST",
        headers: { ...this.#headers, ...headers },
        body,
        redirect: "manual",
        signal: control.signal,
      });
      return { status: response.status, headers: response.headers, text: await response.text() };
    } catch (error) {
      const { cause, message } = error as Error;
      throw new Error(`the policy server cannot be reached: ${(cause instanceof Error && cause.message) || message}`);
    } finally {
      clearTimeout(timer);
      this.#underWay.delete(control);
    }
  }

  abort(): void {
    for (const control of this.#underWay) control.abort(new Error("it did not answer in time"));
  }
}
