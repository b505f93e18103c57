// The three questions at the top: what it earns, whether anything gets worse, and when we will know.
import { $, cell, chart, day, duration, element, fill, moment, percent, say, sentence, whole, withInterval } from "./page.js";

const MONTH = 30 * 86_400;
const rounded = (number) => number.toLocaleString("en", { maximumSignificantDigits: 2, signDisplay: "exceptZero" });
const periodName = (seconds) => (seconds === MONTH ? "month" : duration(seconds).replace(/^1 /, ""));
const periods = (count, period) => `${count} more ${periodName(period)}s`;
const each = (result) => `a ${result.unit_name}${result.one_off ? "" : ` a ${periodName(result.period)}`}`;
const toneOf = (low, high) => (low > 0 ? "good" : high < 0 ? "bad" : "");

function showEarnings(result) {
  const name = result.unit_name, sizes = `${whole(result.units.learned)} against ${whole(result.units.control)} ${name}s`;
  const notes = [];
  if (result.rate === null) {
    say("#measured", "", `Not known yet, with ${sizes}`);
    if (result.problem) notes.push(sentence(result.problem));
  } else {
    const [rate, interval] = withInterval(result.rate, result.rate_low, result.rate_high);
    say("#measured", result.verdict === "unsound" ? "warn" : toneOf(result.rate_low, result.rate_high), `${rate} ${each(result)} (${interval})`);
    notes.push(`That is over the last ${duration(result.window)}, and would make ${rounded(result.rate_for_all)} a ${periodName(result.period)} for all ${name}s.`);
  }
  if (result.lift !== null) {
    const [lift, interval] = withInterval(result.lift, result.lift_low, result.lift_high);
    notes.push(`The total so far is ${lift} a ${name} (${interval}), ${sizes}.`);
    if (result.raw_lift < result.lift_low || result.raw_lift > result.lift_high) notes.push(`Uncapped, it is ${rounded(result.raw_lift)}.`);
  }
  if (result.ended_at) notes.push(`Measuring ended at ${moment(result.ended_at)}, when nothing was left to compare.`);
  $("#measured-detail").textContent = notes.join(" ");
}

function showWorsening(result, rollout, trouble) {
  const latest = result.by_period.at(-1), notes = [];
  if (rollout.halted) say("#worse", "bad", "Yes, and it was switched off");
  else if (result.verdict === "loss") say("#worse", "bad", "Yes, it earns less than the old rule");
  else if (latest?.rate_high < 0) say("#worse", "bad", "Yes, it has lately lost money");
  else if (rollout.explorers_halted) say("#worse", "warn", "Exploring cost too much, and has stopped");
  else if (trouble.guard || result.verdict === "unsound" || result.lift === null) say("#worse", trouble.guard || trouble.experiment ? "warn" : "", "That cannot be told yet");
  else say("#worse", "good", "No loss is proven");
  notes.push(...[rollout.halted, rollout.explorers_halted, trouble.guard, trouble.experiment, result.outlier].filter(Boolean).map(sentence));
  if (result.guard === "not set") notes.push("No guard is set, so nothing halts by itself; see --max-loss.");
  if (result.guard === "armed") {
    const limits = Object.entries(rollout.guards).map(([name, limit]) => `${name} moving by ${limit}`);
    if (rollout.max_loss !== null) limits.unshift(`a loss of over ${rollout.max_loss}`);
    if (rollout.default_guard) limits.unshift(`a loss of over a tenth of the control's total${rollout.outlay ? `, plus a planned outlay of ${rollout.outlay},` : ""}`);
    notes.push(`The guard is armed against ${limits.join(" and ")} a ${result.unit_name}.`);
  } else if (rollout.active && !trouble.guard && !["not set", "off"].includes(result.guard)) notes.push(`The guard cannot act: ${result.guard}.`);
  if (result.explorers_lift !== null) {
    const [lift, interval] = withInterval(result.explorers_lift, result.explorers_lift_low, result.explorers_lift_high);
    notes.push(`Explorers' total is ${lift} a ${result.unit_name} (${interval}).`);
  }
  $("#worse-detail").textContent = notes.join(" ");
}

function showOutlook(result, status) {
  const ahead = Object.entries(result.detectable), notes = [sentence(result.why)];
  const enough = ahead.find(([, least]) => Math.abs(result.rate) > least);
  if (result.verdict === "gain" || result.verdict === "loss") say("#when", "", `Now: it is a ${result.verdict}`);
  else if (result.ended_at) say("#when", "", "Not until the arms resume");
  else if (!status.transitions) say("#when", "", "There is no policy to test yet");
  else if (result.verdict === "unsound" || !ahead.length) say("#when", "", "That cannot be told yet");
  else if (result.lift_low > 0 && result.verdict === "waiting") say("#when", "", `Once ${result.unit_name}s are ${duration(result.settle)} old`);
  else if (result.lift_low > 0 && result.rate < 0) say("#when", "", "Not while the rate is below zero");
  else say("#when", "", enough ? `Within ${periods(enough[0], result.period)}, if this rate holds` : `Not within ${periods(ahead.at(-1)[0], result.period)}, at this rate`);
  if (ahead.length) notes.push(`At today's traffic, ${ahead.map(([count, least]) => `${periods(count, result.period)} could prove ${rounded(least)}`).join(", and ")} ${each(result)}.`);
  if (status.ripening.first_policy_at) notes.push(`The first policy can be expected at ${moment(status.ripening.first_policy_at)}.`);
  $("#when-detail").textContent = notes.join(" ");
}

function showArms(rollout) {
  const learned = Math.min(rollout.learned, 1 - rollout.explorers);
  const shares = { learned, explorer: rollout.explorers, control: Math.max(1 - learned - rollout.explorers, 0) };
  $("#arms").replaceChildren(...Object.entries(shares).map(([arm, share]) => {
    const part = element("span", arm);
    part.style.width = `${100 * share}%`;
    return part;
  }));
  $("#arms-detail").textContent =
    `Phase ${rollout.phase}: ${percent(learned)} learned, ${percent(shares.explorer)} exploring, ${percent(shares.control)} control` +
    (rollout.auto ? "; it widens as the gain is proven." : ".");
}

function showRates(result) {
  const named = [...result.segments.map((found) => [`${found.field} ${found.value}`, found]), ...Object.entries(result.metrics)];
  const known = named.filter(([, found]) => found.rate !== null);
  $("#rates").hidden = !known.length;
  fill("#rates", known.map(([name, found]) => [cell(name), ...withInterval(found.rate, found.rate_low, found.rate_high).map((text) => cell(text, "number"))]));

  const byDate = result.by_period.map(({ until, rate, rate_low: low, rate_high: high }) => ({ time: 1000 * until, value: rate, low, high }));
  chart("#rate-chart", `The rate by date${byDate.length ? `, ${each(result)}` : ""}`, byDate, 150, result.period < 86_400 ? moment : day);
  const byAge = result.by_age.map(({ seconds, lift, error }) => ({ time: Math.log2(seconds), value: lift, low: lift - 2 * error, high: lift + 2 * error }));
  chart("#age-chart", "The total by time since entry, within two standard errors", byAge, 150, (doublings) => duration(2 ** doublings));
}

export function showExperiment(status) {
  const { experiment: result, rollout } = status;
  $("#experiment").hidden = !rollout.active;
  showEarnings(result);
  showWorsening(result, rollout, status.trouble);
  showOutlook(result, status);
  showArms(rollout);
  showRates(result);
}
