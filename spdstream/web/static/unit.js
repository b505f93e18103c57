// One unit's decisions and outcomes, the latest first.
import { $, cell, fill, onSubmit, place, tell } from "./page.js";
import { latestOnly } from "./server.js";
import { exact, listed, moment, percent, whole } from "./words.js";

const PAGE_ROWS = 50;

const ask = latestOnly(60);
let shown = { unit: null, offset: 0 };

function inWords(state) {
  if (state?.constructor !== Object) return `${state ?? "missing"}`;
  return Object.entries(state).map(([name, value]) => `${name} ${inWords(value)}`).join(", ");
}

const marked = (text, record) => [text, ...["void", "conflict", "refused"].filter((mark) => record[mark]).map((mark) => `(${mark})`)].join(" ");

function decisionRow(one) {
  const what = one.probability && one.probability < 0.995 ? `${one.action} at ${percent(one.probability)}` : `${one.action}`;
  const why = [
    one.rule ? `rule ${one.rule} of version ${one.policy_version}: ${one.reason}` : one.reason,
    one.barred.length && `the policy prefers ${listed(one.barred)}, which was not allowed`,
  ];
  const state = [one.state, one.past].filter((part) => part !== undefined).map(inWords).join(", ");
  return [one.time, marked(what, one), one.cost ? exact(-one.cost) : "", state, why.filter(Boolean).join("; ")];
}

const outcomeRow = (one) => [one.time, marked(one.done ? "the end" : "outcome", one), exact(one.reward), inWords(one.metrics), ""];

function showStory(story) {
  const rows = [...story.outcomes.map(outcomeRow), ...story.decisions.map(decisionRow)];
  rows.sort(([one], [other]) => Date.parse(one) - Date.parse(other)).reverse();
  const { later_records: later, earlier_records: earlier } = story;
  fill("#story", rows.map(([time, what, reward, state, why]) => [cell(moment(time)), cell(what, "choice"), cell(reward, "number"), cell(state), cell(why)]));
  place("#story-title", story.unit);
  place("#story .range", `${whole(later + 1)} to ${whole(later + rows.length)} of ${whole(later + rows.length + earlier)}`);
  tell("#unit-note", [story.arm && `${later ? "Then in" : "In"} the ${story.arm} arm.`]);
  $("#later").disabled = !later;
  $("#earlier").disabled = !earlier;
}

async function lookUp(unit, offset) {
  if (unit !== shown.unit) $("#story").hidden = true;
  shown = { unit, offset };
  place("#unit-note", `Looking up ${unit}…`);
  const answer = await ask(`v1/units/${encodeURIComponent(unit)}?${new URLSearchParams({ offset, limit: PAGE_ROWS })}`);
  if (!answer) return;
  $("#story").hidden = !answer.found;
  if (answer.found) showStory(answer.found);
  else place("#unit-note", answer.problem);
}

export function showUnitBox({ ledger, experiment }) {
  $("#unit").hidden = !ledger?.since;
  place("#unit-name", experiment?.unit_name ?? "unit");
}

onSubmit("#look-up", () => lookUp($("#unit-id").value.trim(), 0));
$("#later").addEventListener("click", () => lookUp(shown.unit, Math.max(shown.offset - PAGE_ROWS, 0)));
$("#earlier").addEventListener("click", () => lookUp(shown.unit, shown.offset + PAGE_ROWS));
