// Asks the server, under the operator's token if it wants one.
import { $ } from "./page.js";
import { sentence } from "./words.js";

let token = sessionStorage.getItem("token");

class Refusal extends Error {}

export const hasToken = () => Boolean(token);
export const problemOf = (error) => sentence(error instanceof Refusal ? error.message : "the server does not answer");

export function signIn(given) {
  // A header cannot carry other characters, and no token holds them.
  token = given.trim().replace(/[^ -~]/g, "?");
  sessionStorage.setItem("token", token);
}

// With a body, it posts.
export async function ask(path, { body, seconds = 15 } = {}) {
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    body: body && JSON.stringify(body),
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(1000 * seconds),
  });
  const locked = response.headers.has("WWW-Authenticate"); // no token, a wrong one, or the applications' token
  $("#sign-in").hidden = !locked;
  $("#content").hidden = locked;
  $("#token-refused").hidden = !token;
  if (!response.ok) throw new Refusal((await response.json()).detail);
  return response.json();
}

// Gives a function that asks, and whose answer is null if it has been called again meanwhile.
export function latestOnly(seconds) {
  let calls = 0;
  return async (path) => {
    const call = ++calls;
    const outcome = await ask(path, { seconds }).then((found) => ({ found }), (error) => ({ problem: problemOf(error) }));
    return call === calls ? outcome : null;
  };
}
