// The three questions: what it earns, whether anything gets worse, and when we will know.
import { chart } from "./charts.js";
import { whyNoPolicy } from "./health.js";
import { $, cell, fill, say, tell } from "./page.js";
import { hasPolicy, isOff } from "./rollout.js";
import { capital, day, duration, moment, percent, periodName, rounded, sentence, stretch, toneOf, whole, withInterval } from "./words.js";
import { metricTone, showWorsening } from "./worsening.js";

const periods = (count, period) => `${count} more ${periodName(period)}s`;
const each = (result) => `a ${result.unit_name}${result.one_off ? "" : ` a ${periodName(result.period)}`}`;

function showEarnings(result, rollout) {
  const name = result.unit_name;
  const sizes = `${whole(result.units.learned)} against ${whole(result.units.control)} ${name}s`;
  const [rate, interval] = result.rate === null ? [] : withInterval(result.rate, result.rate_low, result.rate_high);
  const figure = rate && `${rate} ${each(result)} (${interval})`;
  const notes = [];
  if (isOff(rollout) || result.ended_at) {
    say("#measured", "", isOff(rollout) ? "Nothing: it is off" : "That is not measured, as there is no control");
    notes.push(result.ended_at && `Measuring ended at ${moment(result.ended_at)}.`);
    notes.push(figure && `In the ${duration(result.window)} before, it earned ${figure}.`);
  } else if (figure) {
    say("#measured", result.verdict === "unsound" ? "warn" : toneOf(result.rate_low, result.rate_high), figure);
    notes.push(`That is over the last ${duration(result.window)}, and would make ${rounded(result.rate_for_all)} a ${periodName(result.period)} for all ${name}s.`);
  } else {
    say("#measured", "", "Not known yet");
    notes.push(result.lift === null && `It compares ${sizes}.`, result.problem && sentence(result.problem));
  }
  if (result.lift !== null) {
    const [lift, range] = withInterval(result.lift, result.lift_low, result.lift_high);
    notes.push(`The total so far is ${lift} a ${name} (${range}), ${sizes}.`);
    if (result.raw_lift < result.lift_low || result.raw_lift > result.lift_high) notes.push(`Uncapped, it is ${rounded(result.raw_lift)}.`);
  }
  tell("#measured-detail", notes);
}

function showMoney({ earned, learning, verdict }, rollout) {
  const [total, interval] = earned && verdict !== "unsound" ? withInterval(earned.total, earned.low, earned.high) : [];
  const cost = learning?.cost > 0 ? `Learning has cost about ${whole(learning.cost)}` : "So far learning has cost none";
  tell("#money", [
    total && `${capital(stretch(earned))} it earned ${total} over the control (${interval}), with exploring paid for.`,
    learning && `${cost} of the ${whole(learning.allowed)} that it may cost in a year.`,
    rollout.learning_budget && `The learning budget is ${percent(rollout.learning_budget)} of what the old rule brings.`,
  ]);
}

function outlook(result, status, ahead) {
  const enough = ahead.find(([, least]) => Math.abs(result.rate) > least);
  if (result.verdict === "gain" || result.verdict === "loss") return result.ended_at ? `It was a ${result.verdict}` : `Now: it is a ${result.verdict}`;
  if (result.ended_at || isOff(status.rollout)) return "Not until the arms resume";
  if (!hasPolicy(status)) return "There is no policy to test yet";
  if (result.verdict === "unsound" || result.rate === null || !ahead.length) return "That cannot be told yet";
  if (result.lift_low > 0 && result.verdict === "waiting") return `Once ${result.unit_name}s are ${duration(result.settle)} old`;
  if (result.lift_low > 0 && result.rate < 0) return "Not while the rate is below zero";
  return enough ? `Within ${periods(enough[0], result.period)}, if this rate holds` : `Not within ${periods(ahead.at(-1)[0], result.period)}, at this rate`;
}

function showOutlook(result, status) {
  const isRunning = !result.ended_at && hasPolicy(status);
  const ahead = isRunning && result.rate !== null ? Object.entries(result.detectable) : [];
  const provable = ahead.map(([count, least]) => `${periods(count, result.period)} could prove ${rounded(least)}`);
  say("#when", "", outlook(result, status, ahead));
  tell("#when-detail", [
    ...(hasPolicy(status) ? [sentence(result.ended_at ? `when measuring ended, it read: ${result.why}` : result.why)] : whyNoPolicy(status)),
    ahead.length && `At today's traffic, ${provable.join(", and ")} ${each(result)}.`,
    isRunning && result.advice && sentence(result.advice),
  ]);
}

function showRates(result, rollout) {
  const rows = [
    ...result.segments.map((found) => [`${found.field} ${found.value}`, found, found.rate_high < 0 ? "bad" : ""]),
    ...Object.entries(result.metrics).map(([name, found]) => [name, found, metricTone(found, rollout.guards[name])]),
  ].filter(([, found]) => result.rate !== null && found.rate !== null);
  $("#rates").hidden = !rows.length;
  fill("#rates", rows.map(([name, found, tone]) => [
    cell(name, tone),
    ...withInterval(found.rate, found.rate_low, found.rate_high).map((text) => cell(text, `number ${tone}`)),
  ]));
}

function showCharts(result) {
  const periodsShown = result.rate === null ? [] : result.by_period;
  const byDate = periodsShown.map(({ until, rate, rate_low: low, rate_high: high }) => ({ time: 1000 * until, value: rate, low, high }));
  chart("#rate-chart", `The rate by date${byDate.length ? `, ${each(result)}` : ""}`, byDate, 100, result.period < 86_400 ? moment : day);
  const byAge = result.by_age.map(({ seconds, lift, error }) => ({ time: Math.log2(seconds), value: lift, low: lift - 2 * error, high: lift + 2 * error }));
  chart("#age-chart", "The total by time since entry, within two standard errors", byAge, 100, (doublings) => duration(2 ** doublings));
}

export function showExperiment(status) {
  const { experiment: result, rollout } = status;
  $("#experiment").hidden = !rollout?.active || !(status.ledger.decisions || result.lift !== null || status.trouble.guard);
  if ($("#experiment").hidden) return;
  showEarnings(result, rollout);
  showMoney(result, rollout);
  showWorsening(status);
  showOutlook(result, status);
  showRates(result, rollout);
  showCharts(result);
}
