// Whether anything is getting worse: the whole, a segment, a metric or the explorers. And what the guards watch.
import { say, tell } from "./page.js";
import { isOff } from "./rollout.js";
import { listed, sentence, withInterval } from "./words.js";

const NAMED = 3;

const moveOf = (found) => (found.rate_low > 0 ? "rose" : found.rate_high < 0 ? "fell" : null);
const guardedMove = (limit) => (limit < 0 || Object.is(limit, -0) ? "fell" : "rose");
const named = (texts) => listed(texts.length > NAMED ? [...texts.slice(0, NAMED), `${texts.length - NAMED} more`] : texts);

// Only a guard says which way is bad for a metric.
export function metricTone(found, limit) {
  if (!moveOf(found)) return "";
  if (limit === undefined) return "warn";
  return moveOf(found) === guardedMove(limit) ? "bad" : "";
}

function verdict({ experiment: result, rollout, trouble }) {
  const losing = result.segments.filter((found) => found.rate_high < 0).map(({ field, value }) => `${field} ${value}`);
  const moved = (tone) => Object.entries(result.metrics)
    .filter(([name, found]) => metricTone(found, rollout.guards[name]) === tone)
    .map(([name, found]) => `${name} ${moveOf(found)}`);
  const harms = [losing.length && `it loses money on ${named(losing)}`, ...moved("bad")].filter(Boolean);
  const besides = harms.length ? `; ${named(harms)}` : "";
  if (rollout.halted) return ["bad", "Yes, and it was switched off"];
  if (isOff(rollout)) return ["", "Not through the policy, which is off"];
  if (result.ended_at) return ["warn", "That cannot be told without a control"];
  if (result.verdict === "loss") return ["bad", `Yes, it earns less than the old rule${besides}`];
  if (result.rate !== null && result.verdict !== "unsound") {
    if (result.rate_high < 0 || result.by_period.at(-1)?.rate_high < 0) return ["bad", `Yes, it has lately lost money${besides}`];
    if (harms.length) return ["bad", `Yes: ${named(harms)}`];
  }
  if (rollout.explorers_halted) return ["warn", "Exploring cost too much, and has stopped"];
  if (trouble.guard || result.verdict === "unsound" || result.rate === null) return [trouble.guard || trouble.experiment ? "warn" : "", "That cannot be told yet"];
  return moved("warn").length ? ["", `No loss of money is proven, but ${named(moved("warn"))}`] : ["good", "No loss is proven"];
}

function guardNote({ experiment: result, rollout, trouble }) {
  if (result.guard === "not set") return "No guard is set, so nothing halts by itself; see --max-loss.";
  if (result.guard !== "armed") return !trouble.guard && result.guard !== "off" && `The guard cannot act: ${result.guard}.`;
  const outlay = rollout.outlay ? `, plus a planned outlay of ${rollout.outlay},` : "";
  const limits = [
    rollout.default_guard && `a loss of over a tenth of the control's total${outlay}`,
    rollout.max_loss !== null && `a loss of over ${rollout.max_loss}`,
    ...Object.entries(rollout.guards).map(([name, limit]) => `${name} moving by ${limit}`),
  ];
  const segments = result.segments.length ? " It does not watch single segments." : "";
  return `The guard is armed against ${limits.filter(Boolean).join(" and ")} a ${result.unit_name}.${segments}`;
}

export function showWorsening(status) {
  const { experiment: result, trouble } = status;
  const [lift, interval] = result.explorers_lift === null ? [] : withInterval(result.explorers_lift, result.explorers_lift_low, result.explorers_lift_high);
  say("#worse", ...verdict(status));
  tell("#worse-detail", [
    ...[trouble.guard, trouble.experiment, result.outlier].filter(Boolean).map(sentence),
    guardNote(status),
    lift && `Explorers' total is ${lift} a ${result.unit_name} (${interval}).`,
  ]);
}
