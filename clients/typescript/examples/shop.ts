// The shop of docs/rollout.md. Its argument is the learner's address.

import { setTimeout as sleep } from "node:timers/promises";
import { PolicyClient } from "spdstream-client";

const [url, DAY] = [process.argv[2] ?? "http://127.0.0.1:8000", 86_400];
const idle = Array.from({ length: 3000 }, () => Math.floor(Math.random() * 20));
const client = await PolicyClient.connect(url, { refreshMs: 500 });

for (let day = 0; day < 200; day++) {
  for (const [unit, days] of idle.entries()) {
    const state = { idle_days: days, plan: unit % 2 ? "gold" : "basic" };
    const rule = state.plan === "gold" ? "coupon" : "nothing";
    const { action } = client.decide({ state, unit, default: rule, allowed: ["nothing", "coupon"], time: day * DAY });

    // Unknown to the rule, a coupon moves only those who have drifted away.
    const bought = Math.random() < (days < 3 ? 0.5 : action === "coupon" ? 0.6 : 0.05);
    idle[unit] = bought ? 0 : days + 1;
    if (bought) client.outcome({ unit, reward: 10, time: day * DAY + 3600 });
  }

  await client.flush();
  await sleep(500);
  const status = (await (await fetch(`${url}/v1/status`)).json()) as { experiment: { lift_low: number | null } };
  if ((status.experiment.lift_low ?? 0) > 0) {
    console.log(`The gain is proven after ${day + 1} days.`);
    break;
  }
}
await client.close();
