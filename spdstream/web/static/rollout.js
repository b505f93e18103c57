// The state at the top: who gets the policy, and an operator's switches.
import { $, bar, onSubmit, place, say, tell } from "./page.js";
import { ask, problemOf } from "./server.js";
import { percent, sentence } from "./words.js";

const COMMAND_SECONDS = 130;

let status;

export const isOff = (rollout) => !rollout.learned && !rollout.explorers;
export const hasPolicy = ({ policy }) => policy?.transitions > 0;

function armsOf(rollout) {
  const learned = Math.min(rollout.learned, 1 - rollout.explorers);
  const control = Math.max(1 - learned - rollout.explorers, 0);
  return [
    { kind: "learned", share: learned, title: `${percent(learned)} learned` },
    { kind: "explorer", share: rollout.explorers, title: `${percent(rollout.explorers)} exploring` },
    { kind: "control", share: control, title: `${percent(control)} control` },
  ];
}

function headline({ rollout, experiment, healthy }, learned) {
  const name = experiment.unit_name;
  if (!healthy) return ["bad", "The learner has stopped, so nothing is measured and no guard can act"];
  if (rollout.halted) return ["bad", `Halted by a guard: every ${name} gets the default`];
  if (isOff(rollout)) return ["warn", `Switched off: every ${name} gets the default`];
  if (!hasPolicy(status)) return ["", status.candidate ? "The first policy waits for approval" : `No policy yet: every ${name} ${rollout.explorers ? "but the explorers " : ""}gets the default`];
  return ["", `Running: ${percent(learned)} of ${name}s get the policy`];
}

// Only when they change, so that what an operator is typing stays.
function fillControls({ learned, auto }, before) {
  if (!learned || (learned === before?.learned && auto === before?.auto)) return;
  $("#share").value = Number((100 * learned).toPrecision(6));
  $("#share").disabled = $("#automatic").checked = auto;
}

export function showRollout(latest) {
  const { rollout } = latest;
  if (rollout) fillControls(rollout, status?.rollout);
  status = latest;
  $("#rollout").hidden = !rollout?.active;
  if (!rollout?.active) return;
  const arms = armsOf(rollout);
  say("#state", ...headline(status, arms[0].share));
  place("#arms", bar("arms", arms));
  tell("#arms-detail", [
    `Phase ${rollout.phase}: ${arms.map((arm) => arm.title).join(", ")}${rollout.auto ? "; it widens as the gain is proven." : "."}`,
    ...[rollout.halted, rollout.explorers_halted].filter(Boolean).map(sentence),
    rollout.halted && "It stays off until somebody resumes it, whatever the flags say.",
  ]);
  $("#halt").hidden = isOff(rollout);
  place("#set-share", isOff(rollout) ? "Resume" : "Set the share");
}

// Posts a command once the operator has confirmed it.
export function command(question, path, body) {
  place("#question", question);
  place("#command-problem");
  $("#confirm").onclick = async () => {
    $("#confirm").disabled = true;
    await ask(path, { body, seconds: COMMAND_SECONDS }).then(
      () => $("#confirmation").close(),
      (error) => place("#command-problem", problemOf(error)),
    );
    $("#confirm").disabled = false;
  };
  $("#confirmation").showModal();
}

function setShare(share) {
  const { rollout, experiment } = status;
  const name = experiment.unit_name;
  const who = share === "auto" ? `a share of ${name}s that widens as the gain is proven` : `${percent(share)} of ${name}s`;
  const question = [
    share ? `Give the policy to ${who}?` : `Give every ${name} the default, and stop exploring?`,
    share && (rollout.halted || rollout.explorers_halted) && "That clears the guard's halt. Unless its cause is mended, the loss will return.",
    share && isOff(rollout) && "Measuring begins anew.",
    share === 1 && `No ${name} will be left to compare with, so no guard can act.`,
  ];
  command(question.filter(Boolean).join(" "), "v1/rollout", { share });
}

$("#halt").addEventListener("click", () => setShare(0));
$("#automatic").addEventListener("change", (event) => ($("#share").disabled = event.target.checked));
$("#cancel").addEventListener("click", () => $("#confirmation").close());
onSubmit("#steer", () => setShare($("#automatic").checked ? "auto" : $("#share").valueAsNumber / 100));
