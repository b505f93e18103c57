// The report of a stretch of time. It reads the whole ledger, so it is fetched only when somebody asks.
import { chart, whisker } from "./charts.js";
import { $, bar, cell, element, fill, list, onSubmit, place, say, tell } from "./page.js";
import { latestOnly } from "./server.js";
import { counted, day, moment, percent, sentence, stretch, toneOf, whole, withInterval } from "./words.js";

const DAY_MS = 86_400_000;
const ARMS = new Map([["learned", "Learned"], ["explorer", "Exploring"], ["control", "Control"], [null, "Outside the experiment"]]);
const READINGS = {
  good: "The whole interval is above zero, so it earned more than the old rule would have.",
  bad: "The whole interval is below zero, so it earned less than the old rule would have.",
  "": "The interval holds zero, so neither a gain nor a loss is shown.",
};

const ask = latestOnly(600);
const sum = (sent) => sent.reduce((total, one) => total + one.decisions, 0);

function showEarned({ earned, problem, running, earlier, unit_name: name }) {
  if (earned) {
    const [total, interval] = withInterval(earned.total, earned.low, earned.high);
    const tone = toneOf(earned.low, earned.high);
    const share = earned.by_the_old_rule > 0 ? `, so that is ${percent(Math.abs(earned.total) / earned.by_the_old_rule)} ${earned.total < 0 ? "less" : "more"}` : "";
    say("#earned", tone, `${total} over the old rule (95% interval ${interval})`);
    tell("#earned-detail", [
      `That was earned ${stretch(earned)}, with exploring paid for.`,
      READINGS[tone],
      `It compares ${counted(earned.units, name)} with ${whole(earned.control_units)} who were kept on the old rule at random.`,
      `Under the old rule all would have brought ${whole(earned.by_the_old_rule)}${tone ? share : ""}.`,
    ]);
  } else {
    say("#earned", "", "That is not known");
    tell("#earned-detail", [sentence(problem)]);
  }
  const points = running.map(({ until, total, low, high }) => ({ time: 1000 * until, value: total, low, high }));
  const origin = earned ? [{ time: 1000 * (earned.since + 1), value: 0 }] : [];
  chart("#earned-chart", "The running total over the old rule, with its 95% band", [...origin, ...points], 180, day);
  list("#earlier-phases", earlier.map((one) => {
    const [total, interval] = withInterval(one.total, one.low, one.high);
    return `In an earlier phase, ${stretch(one)}, it earned ${total} (${interval}). That is not in the figure above.`;
  }));
}

function showSent(sent) {
  const arms = [...ARMS.keys()].filter((arm) => sent.some((one) => one.arm === arm));
  const totals = arms.map((arm) => sum(sent.filter((one) => one.arm === arm)));
  const byAction = [...Map.groupBy(sent, (one) => one.action)].sort(([, one], [, other]) => sum(other) - sum(one));
  place("#sent thead tr", ...["Action", ...arms.map((arm) => ARMS.get(arm))].map((title) => element("th", "", title)));
  fill("#sent", byAction.map(([action, own]) => [
    cell(action),
    ...arms.map((arm, column) => {
      const count = sum(own.filter((one) => one.arm === arm));
      const share = count / totals[column];
      return cell(element("div", "shares", bar("bar", [{ share, title: percent(share) }]), `${whole(count)} (${percent(share)})`));
    }),
  ]));
  $("#sent table").hidden = !sent.length;
  place("#sent-note", sent.length ? `There were ${counted(sum(sent), "decision")}. Each share is of its own column.` : "No decision was made in that time.");
}

function showEffects(effects) {
  const scale = [Math.min(0, ...effects.map(({ low }) => low)), Math.max(0, ...effects.map(({ high }) => high))];
  fill("#effects", effects.map(({ part, value, segment, effect, low, high, decisions }) => {
    const tone = toneOf(low, high);
    return [
      cell(part ? `${part} ${value}` : value),
      cell(segment ? `${segment.field} ${segment.value}` : "all"),
      cell(whisker(effect, low, high, scale), `plot ${tone}`),
      ...withInterval(effect, low, high).map((text) => cell(text, `number ${tone}`)),
      cell(whole(decisions), "number"),
    ];
  }));
  $("#effects table").hidden = $("#effects-note").hidden = !effects.length;
  $("#no-effects").hidden = effects.length > 0;
}

export async function showReport() {
  const query = new URLSearchParams();
  if ($("#since").value) query.set("since", `${$("#since").value}T00:00:00Z`);
  if ($("#until").value) query.set("until", new Date($("#until").valueAsNumber + DAY_MS).toISOString());
  $("#sheet").hidden = $("#print").disabled = true;
  place("#report-note", "Reading the ledger…");
  const answer = await ask(`v1/report?${query}`);
  if (!answer) return;
  place("#report-note", answer.problem ?? "");
  if (answer.problem) return;
  const report = answer.found;
  $("#sheet").hidden = $("#print").disabled = false;
  place("#report-title", report.since ? `Report for ${day(report.since)} to ${day(Math.max(Date.parse(report.until) - 1, Date.parse(report.since)))}` : "Report");
  place("#report-made", `Made at ${moment(Date.now())}. Its days are in UTC, and its money is in the units of the reward.`);
  showEarned(report);
  showSent(report.sent);
  showEffects(report.effects);
}

onSubmit("#stretch", showReport);
$("#print").addEventListener("click", () => print());
