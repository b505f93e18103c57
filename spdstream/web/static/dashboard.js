// Polls the status, and fills the page from it.
import { showExperiment } from "./experiment.js";
import {
  $, cell, chart, clock, duration, element, fill, moment, percent, say, sentence, short, signed, toPrecision, whole, withInterval,
} from "./page.js";

const POLL_MS = 1000;
const PAGE_ROWS = 25;
const STORY_ROWS = 50;
const RATE_POINTS = 120;
const RATE_SMOOTHING = 3;
const STALE_SECONDS = 600;
const DRIFT_SHOWN_MS = 3600_000;

let token = sessionStorage.getItem("token");
let shownVersion = null;
let offset = 0;
let latestRequest = 0;
const counts = JSON.parse(sessionStorage.getItem("counts") ?? "[]");

class Refusal extends Error {}

async function get(path) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(15_000) });
  const locked = response.headers.has("WWW-Authenticate"); // no token, a wrong one, or the applications' token
  $("#sign-in").hidden = !locked;
  $("#content").hidden = locked;
  $("#token-refused").hidden = !token;
  if (!response.ok) throw new Refusal((await response.json()).detail);
  return response.json();
}

function throughput(status) {
  if (status.transitions < counts.at(-1)?.transitions) counts.length = 0;
  counts.push({ time: Date.now(), transitions: status.transitions });
  sessionStorage.setItem("counts", JSON.stringify(counts));
  counts.splice(0, counts.length - RATE_POINTS);
  return counts.slice(1).map((now, place) => {
    const before = counts[Math.max(place + 1 - RATE_SMOOTHING, 0)];
    return { time: now.time, value: (1000 * (now.transitions - before.transitions)) / (now.time - before.time) };
  });
}

function ledgerFigures({ ledger, ripening }) {
  const work = Object.entries(ledger.work).map(([name, share]) => [sentence(name).slice(0, -1), percent(share)]);
  return {
    "Decisions / outcomes": `${whole(ledger.decisions)} / ${whole(ledger.outcomes)}`,
    "Reward in the ledger": ledger.reward.toLocaleString("en", { maximumFractionDigits: 2 }),
    "Still ripening": whole(ripening.decisions),
    "Ripe after": ripening.age === null ? "…" : `${duration(ripening.age)}${ripening.provisional ? ", for now" : ""}`,
    "The ledger begins": ledger.since.slice(0, 10),
    ...(ledger.disk_bytes ? { "Free on its disk": `${short(ledger.free_bytes / 1e9)} GB, ${percent(ledger.free_bytes / ledger.disk_bytes)}` } : {}),
    ...Object.fromEntries(work),
  };
}

function showHealth(status) {
  const learner = status.role === "learner", policy = status.policy;
  const troubles = [...Object.values(status.trouble), ...(policy?.notes ?? [])].map(sentence);
  troubles.push(...(status.warnings ?? []).map(sentence));
  troubles.push(...[status.rollout?.halted, status.rollout?.explorers_halted].filter(Boolean).map(sentence));
  if (status.recording.lost) troubles.push(`${whole(status.recording.lost)} records of decisions or outcomes were lost.`);
  if (status.recording.trouble) troubles.push(`Records wait: ${status.recording.trouble}`);
  if (status.unpublished_seconds > STALE_SECONDS) troubles.push("New data has waited over ten minutes for a snapshot.");
  if (status.open_transaction_seconds > 60) troubles.push("A producer's open transaction has held up reading for over a minute.");
  if (status.rejected > status.transitions) troubles.push("Most records are refused.");
  if (Date.now() - Date.parse(status.drift?.last_at) < DRIFT_SHOWN_MS) troubles.push(`The system changed at ${clock(status.drift.last_at)}.`);
  for (const budget of policy?.budgets ?? []) if (!budget.met) troubles.push(`The budget ${budget.name} cannot be met.`);
  if (!status.healthy) say("#health", "bad", "No: the learner has stopped");
  else if (troubles.length) say("#health", "warn", "Needs attention");
  else if (!policy) say("#health", "", "Waiting for the first policy");
  else say("#health", "good", learner ? "Yes, learning and serving" : "Yes, serving as a replica");
  $("#troubles").replaceChildren(...troubles.map((text) => element("li", "", text)));

  const rates = throughput(status);
  const figures = { "Transitions learned": whole(status.transitions) };
  if (learner) {
    Object.assign(figures, {
      "Per second": rates.length ? whole(rates.at(-1).value) : "…",
      Lag: whole(status.lag),
      Refused: whole(status.rejected),
      ...(status.ledger.decisions ? ledgerFigures(status) : {}),
      ...(policy?.fields ? { Rules: whole(status.states) } : { "States / pairs": `${whole(status.states)} / ${whole(status.pairs)}` }),
      "Recent mean reward": status.mean_reward === null ? "…" : short(status.mean_reward),
    });
  }
  $("#figures").replaceChildren(
    ...Object.entries(figures).map(([name, value]) => element("div", "", element("dt", "", name), element("dd", "", value))),
  );
  chart("#throughput-chart", "Transitions a second", rates, 120);

  const notes = policy ? [`Serving version ${status.policy_version}, published ${new Date(policy.created_at).toLocaleString("en-GB")}`] : [];
  if (policy?.pinned) notes.push(`pinned to version ${policy.pinned}`);
  if (policy?.gate) notes.push(policy.gate === "logged" ? "the gate serves the logged behaviour" : "the gate serves the last proven policy");
  if (status.gate_rests_on) notes.push(`a proof rests on ${status.gate_rests_on}`);
  $("#matter").textContent = policy?.fields ?? "";
  $("#serving").textContent = notes.join("; ");
}

function showLift({ lift, lift_history: history, rollout }) {
  if (lift.problem) {
    say("#lift", "", "Not known yet");
    $("#lift-detail").textContent = sentence(lift.problem);
  } else {
    const [tone, word] = lift.lift_low > 0 ? ["good", "Yes"] : lift.lift_high < 0 ? ["bad", "No"] : ["", "No clear difference"];
    const [size, interval] = withInterval(lift.lift, lift.lift_low, lift.lift_high);
    // Once units act on the policy, the log is no longer the old rule, and only the experiment can say yes or no.
    if (lift.unsafe) say("#lift", "warn", `Unsafe: lift ${size} may be far off`);
    else if (rollout.active) say("#lift", "", `${tone ? "" : "No clear difference: "}${size} against the present mix of arms`);
    else say("#lift", tone, `${word}: lift ${size}`);
    const [value, logged] = [lift.value, lift.logged_value].map((number) => toPrecision(number, lift.lift_high - lift.lift_low));
    const period = lift.since ? `from ${moment(lift.since)} to ${moment(lift.at)}` : `until ${moment(lift.at)}`;
    $("#lift-detail").textContent =
      `95% interval ${interval}, for ${lift.version ? `version ${lift.version},` : "a policy"} learned from ${whole(lift.trained_on)} transitions. ` +
      `Value ${value} against ${logged} as logged, on the ${whole(lift.transitions)} transitions that arrived ${period}. ` +
      `${percent(lift.unseen_share)} of its decisions could not be tested.`;
  }
  const points = history
    .filter((look) => !look.problem)
    .map((look) => ({ time: Date.parse(look.at), value: look.lift, low: look.lift_low, high: look.lift_high }));
  chart("#lift-chart", "Lift over the logged behaviour, with its 95% band", points, 175);
}

function showCandidate(candidate) {
  $("#candidate").hidden = !candidate;
  if (!candidate) return;
  $("#candidate-title").textContent = `Version ${candidate.version} waits for spdstream approve ${candidate.version}`;
  $("#candidate-lines").replaceChildren(...candidate.lines.map((line) => element("li", "", line)));
}

const inWords = (state) => (state?.constructor === Object ? Object.entries(state).map(([name, value]) => `${name} ${inWords(value)}`).join(", ") : `${state}`);
const marked = (text, record) => `${text}${record.void ? " (void)" : ""}${record.conflict ? " (conflict)" : ""}`;

async function showUnit() {
  $("#unit table").hidden = true;
  try {
    const story = await get(`v1/units/${encodeURIComponent($("#unit-id").value.trim())}`);
    const rows = [
      ...story.decisions.map((one) => [one.time, marked(one.action, one), one.cost ? short(-one.cost) : "", inWords(one.state), one.reason]),
      ...story.outcomes.map((one) => [one.time, marked(one.done ? "the end" : "outcome", one), short(one.reward), "", inWords(one.metrics)]),
    ].sort((one, other) => Date.parse(one[0]) - Date.parse(other[0]));
    fill("#unit", rows.slice(-STORY_ROWS).map(([time, ...rest]) => [cell(moment(time)), ...rest.map((text, place) => cell(text, place === 1 ? "number" : ""))]));
    $("#unit table").hidden = false;
    $("#unit-note").textContent = `${story.arm ? `In the ${story.arm} arm. ` : ""}${rows.length > STORY_ROWS ? `These are the latest ${STORY_ROWS} records.` : ""}`;
  } catch (error) {
    $("#unit-note").textContent = sentence(error.message);
  }
}

function spentCell(spending) {
  if (spending?.spent == null) return cell("", "number");
  const over = spending.spent > spending.limit + 0.05 * Math.abs(spending.limit);
  return cell(spending.spent.toLocaleString("en", { maximumSignificantDigits: 3 }), over ? "number bad" : "number");
}

function showBudgets(budgets, spending = []) {
  $("#budgets").hidden = !budgets.length;
  fill("#budgets", budgets.map((budget) => [
    cell(budget.name),
    cell(short(budget.use), "number"),
    spentCell(spending.find(({ name }) => name === budget.name)),
    cell(short(budget.limit), "number"),
    cell(budget.met ? short(budget.price) : "", "number"),
    budget.met ? cell(budget.price > 0 ? "Fully used" : "Room to spare") : cell("Cannot be met", "bad"),
  ]));
}

function showRefusals({ recent_rejections: recent = [], rejected_by_reason: reasons = {} }) {
  $("#refusals").hidden = !recent.length;
  $("#reasons").textContent = Object.entries(reasons).map(([reason, count]) => `${reason}: ${whole(count)}`).join(", ");
  fill("#refusals", recent.slice(-5).reverse().map((record) => [
    cell(clock(record.at)),
    cell(`${record.topic}[${record.partition}] offset ${record.offset}`),
    cell(record.reason),
    cell(record.error),
  ]));
}

function shares(row) {
  const bar = element("div", "bar");
  for (const { action, probability } of row.choices) {
    const part = element("span", "");
    part.style.width = `${100 * probability}%`;
    part.title = `${action}: ${percent(probability)}`;
    bar.append(part);
  }
  return element("div", "shares", bar, percent(row.probability));
}

async function showPolicy() {
  const request = ++latestRequest;
  const query = new URLSearchParams({ search: $("#search").value, differs: $("#differs").checked, offset, limit: PAGE_ROWS });
  const page = await get(`v1/states?${query}`);
  if (request !== latestRequest) return;
  shownVersion = page.policy_version;
  const titles = page.rules ? ["When", "Traffic", "Gain as fitted"] : ["State", "State visited", "Value"];
  ["#state-title", "#visits-title", "#value-title"].forEach((title, place) => ($(title).textContent = titles[place]));
  fill("#policy", page.states.map((row) => [
    cell(row.period === null ? row.state : `${row.state}, period ${row.period}`),
    cell(row.action, "choice"),
    cell(shares(row)),
    cell(row.evidence === null ? "" : whole(row.evidence), "number"),
    cell(page.rules ? percent(row.share) : whole(row.visits), "number"),
    cell(page.rules ? (row.gain === null ? "" : signed(Number(row.gain.toPrecision(2)))) : short(row.value), "number"),
    row.differs ? cell(`${row.logged_action} (${percent(row.logged_share)})`, "warn") : cell(row.logged_action === null ? "" : "the same", "quiet"),
  ]));
  $("#range").textContent = page.states.length ? `${whole(offset + 1)} to ${whole(offset + page.states.length)} of ${whole(page.total)}` : "No such state";
  $("#previous").disabled = offset === 0;
  $("#next").disabled = offset + PAGE_ROWS >= page.total;
}

async function refresh() {
  try {
    const status = await get("v1/status");
    document.body.className = status.role;
    showHealth(status);
    if (status.experiment) showExperiment(status);
    if (status.lift) showLift(status);
    showCandidate(status.candidate);
    $("#unit").hidden = !status.ledger?.since;
    $("#unit-name").textContent = status.experiment?.unit_name ?? "unit";
    showBudgets(status.policy?.budgets ?? [], status.spending);
    showRefusals(status);
    if (status.policy && status.policy_version !== shownVersion) await showPolicy();
  } catch (error) {
    say("#health", "bad", error instanceof Refusal ? sentence(error.message) : "The server does not answer");
  }
}

function turnTo(start) {
  offset = Math.max(start, 0);
  showPolicy().catch(() => (shownVersion = null));
}

let typing;
$("#search").addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(turnTo, 120, 0);
});
$("#differs").addEventListener("change", () => turnTo(0));
$("#previous").addEventListener("click", () => turnTo(offset - PAGE_ROWS));
$("#next").addEventListener("click", () => turnTo(offset + PAGE_ROWS));
$("#look-up").addEventListener("submit", (event) => {
  event.preventDefault();
  showUnit();
});
$("#sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot carry other characters, and no token holds them.
  token = $("#token").value.trim().replace(/[^ -~]/g, "?");
  sessionStorage.setItem("token", token);
  refresh();
});

for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
