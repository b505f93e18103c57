// The lift that the log foretells.
import { chart } from "./charts.js";
import { say, tell } from "./page.js";
import { moment, percent, sentence, toneOf, toPrecision, whole, withInterval } from "./words.js";

const ANSWERS = { good: "Yes", bad: "No", "": "No clear difference" };

function showLift(lift, hasArms) {
  const tone = toneOf(lift.lift_low, lift.lift_high);
  const [size, interval] = withInterval(lift.lift, lift.lift_low, lift.lift_high);
  // Once units act on the policy, the log is no longer the old rule, and only the experiment can say yes or no.
  if (lift.unsafe) say("#lift", "warn", `Unsafe: lift ${size} may be far off`);
  else if (hasArms) say("#lift", "", `${tone ? "" : "No clear difference: "}${size} against the present mix of arms`);
  else say("#lift", tone, `${ANSWERS[tone]}: lift ${size}`);
  const [value, logged] = [lift.value, lift.logged_value].map((number) => toPrecision(number, lift.lift_high - lift.lift_low));
  const period = lift.since ? `from ${moment(lift.since)} to ${moment(lift.at)}` : `until ${moment(lift.at)}`;
  tell("#lift-detail", [
    `95% interval ${interval}, for ${lift.version ? `version ${lift.version},` : "a policy"} learned from ${whole(lift.trained_on)} transitions.`,
    `Value ${value} against ${logged} as logged, on the ${whole(lift.transitions)} transitions that arrived ${period}.`,
    `${percent(lift.unseen_share)} of its decisions could not be tested.`,
  ]);
}

export function showForecast({ lift, lift_history: history, rollout }) {
  if (!lift) return;
  if (lift.problem) {
    say("#lift", "", "Not known yet");
    tell("#lift-detail", [sentence(lift.problem)]);
  } else showLift(lift, rollout.active);
  const points = history
    .filter((look) => !look.problem)
    .map((look) => ({ time: Date.parse(look.at), value: look.lift, low: look.lift_low, high: look.lift_high }));
  chart("#lift-chart", "Lift over the logged behaviour, with its 95% band", points, 130);
}
