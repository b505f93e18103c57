// The served policy and the candidate, each as a table that comes a page at a time.
import { $, bar, cell, element, fill, list, place, tell } from "./page.js";
import { command, hasPolicy } from "./rollout.js";
import { latestOnly } from "./server.js";
import { percent, rounded, short, whole } from "./words.js";

const PAGE_ROWS = 25;
const TYPING_MS = 120;
const RENEW_MS = 10_000; // for the defaults, which change without a new version

const mixture = (choices) => choices.map(({ action, probability }) => (probability > 0.995 ? action : `${action} (${percent(probability)})`)).join(", ");

function actionCell(row) {
  if (row.by_default) return cell(element("span", "", "the default", element("small", "quiet", " for lack of evidence")), "choice");
  return cell(row.action, "choice");
}

function sharesCell(row) {
  if (row.by_default) return cell("");
  const parts = row.choices.map(({ action, probability }) => ({ share: probability, title: `${action}: ${percent(probability)}` }));
  const others = element("small", "quiet", mixture(row.choices.slice(1).filter(({ probability }) => probability >= 0.005)));
  return cell(element("div", "", element("div", "shares", bar("bar", parts), percent(row.probability)), others));
}

function usualCell(row, againstDefault) {
  if (!againstDefault) {
    return row.differs ? cell(`${row.logged_action} (${percent(row.logged_share)})`, "warn") : cell(row.logged_action === null ? "" : "the same", "quiet");
  }
  if (!row.defaults.length) return cell("not seen lately", "quiet");
  if (!row.differs) return cell(row.by_default ? mixture(row.defaults) : "the same", "quiet");
  return cell(`${mixture(row.defaults)}${row.departs < 0.995 ? `; ${percent(row.departs)} get another action` : ""}`, "warn");
}

function cellsOf(row, page) {
  const gain = row.gain === null ? "" : rounded(row.gain);
  return [
    cell(row.period === null ? row.state : `${row.state}, period ${row.period}`),
    actionCell(row),
    usualCell(row, page.against === "default"),
    sharesCell(row),
    cell(page.rules ? percent(row.share) : whole(row.visits), "number"),
    cell(page.rules ? gain : short(row.value), "number"),
    cell(row.evidence === null || row.by_default ? "" : whole(row.evidence), "number"),
  ];
}

class Table {
  #ask = latestOnly();
  #offset = 0;
  #version;
  #askedAt = 0;

  constructor(section, isCandidate) {
    this.section = section;
    this.isCandidate = isCandidate;
    $(section).append($("#policy-table").content.cloneNode(true));
    let typing;
    this.part(".search").addEventListener("input", () => {
      clearTimeout(typing);
      typing = setTimeout(() => this.turnTo(0), TYPING_MS);
    });
    this.part(".differs").addEventListener("change", () => this.turnTo(0));
    this.part(".previous").addEventListener("click", () => this.turnTo(this.#offset - PAGE_ROWS));
    this.part(".next").addEventListener("click", () => this.turnTo(this.#offset + PAGE_ROWS));
  }

  part(selector) {
    return $(`${this.section} ${selector}`);
  }

  follow(version) {
    if (version === this.#version && Date.now() < this.#askedAt + RENEW_MS) return;
    if (this.isCandidate && version !== this.#version) fill(this.section, []);
    this.#version = version;
    this.turnTo(this.#offset);
  }

  async turnTo(offset) {
    this.#offset = Math.max(offset, 0);
    this.#askedAt = Date.now();
    const query = { search: this.part(".search").value, differs: this.part(".differs").checked, offset: this.#offset, limit: PAGE_ROWS };
    const answer = await this.#ask(`v1/states?${new URLSearchParams(this.isCandidate ? { ...query, version: this.#version } : query)}`);
    if (!answer) return;
    if (answer.problem) return place(this.part(".range"), answer.problem);
    const { total, states } = answer.found;
    if (this.#offset && !states.length) return this.turnTo(Math.floor((total - 1) / PAGE_ROWS) * PAGE_ROWS); // the policy shrank
    this.#show(answer.found);
  }

  #show(page) {
    const againstDefault = page.against === "default";
    const [state, visits, value] = page.rules ? ["When", "Traffic", "Gain as fitted"] : ["State", "State visited", "Value"];
    const titles = { state, visits, value, usual: againstDefault ? "The default" : "The log's usual action" };
    for (const [column, title] of Object.entries(titles)) place(this.part(`th.${column}`), title);
    place(this.part(".baseline"), againstDefault ? "the default" : "the log");
    tell(`${this.section} .summary`, [
      page.departs !== null && `In the learned arm, ${percent(page.departs)} of decisions like the latest get another action than their default.`,
      page.reads_the_past && "These rules read each unit's past.",
    ]);
    fill(this.section, page.states.map((row) => cellsOf(row, page)));
    const range = `${whole(this.#offset + 1)} to ${whole(this.#offset + page.states.length)} of ${whole(page.total)}`;
    place(this.part(".range"), page.states.length ? range : "Nothing matches");
    this.part(".previous").disabled = this.#offset === 0;
    this.part(".next").disabled = this.#offset + PAGE_ROWS >= page.total;
  }
}

const served = new Table("#policy", false);
const proposed = new Table("#candidate", true);

export function showPolicy(status) {
  $("#policy").hidden = !hasPolicy(status);
  if ($("#policy").hidden) return;
  place("#matter", status.policy.fields ?? "");
  served.follow(status.policy_version);
}

export function showCandidate(status) {
  const { candidate } = status;
  $("#candidate").hidden = !candidate;
  if (!candidate) return;
  const { version, lines } = candidate;
  place("#candidate-title", `Version ${version} waits for approval`);
  list("#candidate-lines", hasPolicy(status) ? lines : lines.slice(0, 1)); // the rest are the table's rules
  $("#approve").onclick = () => command(`Serve version ${version}? It takes effect at once.`, "v1/approve", { version });
  proposed.follow(version);
}
