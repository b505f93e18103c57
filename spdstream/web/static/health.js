// Whether the service is well, and its counts.
import { chart } from "./charts.js";
import { element, list, place, say, tell } from "./page.js";
import { requestTroubles } from "./refusals.js";
import { hasPolicy, isOff } from "./rollout.js";
import { capital, clock, day, duration, moment, percent, sentence, short, whole } from "./words.js";

const RATE_POINTS = 120;
const RATE_SMOOTHING = 3;
const UNPUBLISHED_SECONDS = 600;
const DRIFT_SHOWN_MS = 3600_000;

const counts = JSON.parse(sessionStorage.getItem("counts") ?? "[]");

function throughput({ transitions }) {
  if (transitions < counts.at(-1)?.transitions) counts.length = 0;
  counts.push({ time: Date.now(), transitions });
  counts.splice(0, counts.length - RATE_POINTS);
  sessionStorage.setItem("counts", JSON.stringify(counts));
  return counts.slice(1).map((now, index) => {
    const before = counts[Math.max(index + 1 - RATE_SMOOTHING, 0)];
    return { time: now.time, value: (1000 * (now.transitions - before.transitions)) / (now.time - before.time || 1) };
  });
}

function troublesOf(status) {
  const { policy, recording, rollout, drift } = status;
  const stated = [...Object.values(status.trouble), ...(policy?.notes ?? []), ...(status.warnings ?? []), rollout?.halted, rollout?.explorers_halted];
  return [
    ...stated.filter(Boolean).map(sentence),
    ...requestTroubles(status),
    recording.lost && `${whole(recording.lost)} records of decisions or outcomes were lost.`,
    recording.trouble && `Records wait: ${recording.trouble}`,
    status.unpublished_seconds > UNPUBLISHED_SECONDS && "New data has waited over ten minutes for a snapshot.",
    status.open_transaction_seconds > 60 && "A producer's open transaction has held up reading for over a minute.",
    status.rejected > status.transitions + (status.ledger?.decisions ?? 0) && "Most records are refused.",
    Date.now() - Date.parse(drift?.last_at) < DRIFT_SHOWN_MS && `The system changed at ${clock(drift.last_at)}.`,
    ...(policy?.budgets ?? []).map((budget) => !budget.met && `The budget ${budget.name} cannot be met.`),
  ].filter(Boolean);
}

function verdict(status, troubles) {
  if (!status.healthy) return ["bad", "No: the learner has stopped"];
  if (troubles.length) return ["warn", "Needs attention"];
  if (!hasPolicy(status)) return ["", status.candidate ? "Waiting for approval" : "Waiting for the first policy"];
  if (status.role === "replica") return ["good", "Yes, serving as a replica"];
  if (status.rollout.active && isOff(status.rollout)) return ["", "Yes, but the policy is switched off"];
  return ["good", "Yes, learning and serving"];
}

export function whyNoPolicy(status) {
  if (hasPolicy(status) || status.candidate || !status.ripening) return [];
  const { waiting, first_policy_at: due } = status.ripening;
  return [waiting && sentence(waiting), due && `The first policy can be expected at ${moment(due)}.`];
}

function ledgerFigures({ ledger, ripening }) {
  const work = Object.entries(ledger.work).map(([name, share]) => [capital(name), percent(share)]);
  return {
    "Decisions / outcomes": `${whole(ledger.decisions)} / ${whole(ledger.outcomes)}`,
    "Reward in the ledger": ledger.reward.toLocaleString("en", { maximumFractionDigits: 2 }),
    "Still ripening": whole(ripening.decisions),
    "Ripe after": ripening.age === null || (ripening.provisional && ripening.age < 1) ? "not known yet" : `${duration(ripening.age)}${ripening.provisional ? ", for now" : ""}`,
    "The ledger begins": day(ledger.since),
    ...(ledger.disk_bytes ? { "Free on its disk": `${short(ledger.free_bytes / 1e9)} GB, ${percent(ledger.free_bytes / ledger.disk_bytes)}` } : {}),
    ...Object.fromEntries(work),
  };
}

function learnerFigures(status, rates) {
  return {
    "Per second": rates.length ? whole(rates.at(-1).value) : "…",
    Lag: whole(status.lag),
    "Refused records": whole(status.rejected),
    ...(status.ledger.decisions ? ledgerFigures(status) : {}),
    ...(status.policy?.fields ? { Rules: whole(status.states) } : { "States / pairs": `${whole(status.states)} / ${whole(status.pairs)}` }),
    "Recent mean reward": status.mean_reward === null ? "…" : short(status.mean_reward),
  };
}

function serving(status) {
  const { policy } = status;
  if (!hasPolicy(status)) return "";
  return [
    `Version ${status.policy_version}, published ${moment(policy.created_at)}`,
    policy.pinned && `pinned to version ${policy.pinned}`,
    policy.gate && (policy.gate === "logged" ? "the gate serves the logged behaviour" : "the gate serves the last proven policy"),
    status.gate_rests_on && `a proof rests on ${status.gate_rests_on}`,
  ].filter(Boolean).join("; ");
}

export function showHealth(status) {
  const troubles = troublesOf(status);
  const rates = throughput(status);
  const figures = {
    "Transitions learned": whole(status.transitions),
    "Refused requests": whole(status.requests.refused),
    ...(status.role === "learner" ? learnerFigures(status, rates) : {}),
  };
  say("#health", ...verdict(status, troubles));
  tell("#waiting", whyNoPolicy(status));
  list("#troubles", troubles);
  place("#figures", ...Object.entries(figures).map(([name, value]) => element("div", "", element("dt", "", name), element("dd", "", value))));
  chart("#throughput-chart", "Transitions a second", status.transitions ? rates : [], 64);
  place("#serving", serving(status));
}
