// Polls the status, and fills the page from it.
import { showBudgets } from "./budgets.js";
import { showExperiment } from "./experiment.js";
import { showForecast } from "./forecast.js";
import { showHealth } from "./health.js";
import { $, onSubmit, place } from "./page.js";
import { showCandidate, showPolicy } from "./policy.js";
import { showRefusals } from "./refusals.js";
import { showReport } from "./report.js";
import { showRollout } from "./rollout.js";
import { ask, problemOf, signIn } from "./server.js";
import { showFirstSteps } from "./start.js";
import { showUnitBox } from "./unit.js";
import { moment } from "./words.js";

const POLL_MS = 1000;
const STALE_MS = 8000;
const SECTIONS = [showFirstSteps, showExperiment, showCandidate, showHealth, showForecast, showBudgets, showRefusals, showUnitBox, showPolicy];

let answeredAt = null;
let overdue;

function markStale(problem) {
  document.body.classList.toggle("stale", Boolean(problem));
  $("#stale").hidden = !problem || $("#content").hidden;
  if (problem) place("#stale", `${problem}${answeredAt ? ` This page is out of date: it is from ${moment(answeredAt)}.` : ""}`);
}

function show(status) {
  document.body.classList.toggle("replica", status.role === "replica");
  document.body.classList.toggle("stopped", !status.healthy);
  showRollout(status);
  // Figures that move cannot be copied. The state at the top is never held back.
  $("#paused").hidden = getSelection().isCollapsed || !$("#live").contains(getSelection().focusNode);
  if ($("#paused").hidden) for (const section of SECTIONS) section(status);
}

async function refresh() {
  const status = await ask("v1/status").catch((error) => markStale(problemOf(error)));
  if (!status) return;
  answeredAt = Date.now();
  markStale(null);
  clearTimeout(overdue);
  overdue = setTimeout(() => document.hidden || markStale("The server is slow to answer."), STALE_MS);
  show(status);
}

function showView() {
  const isReport = location.hash === "#report";
  $("#live").hidden = isReport;
  $("#report-view").hidden = !isReport;
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = (link.hash === "#report") === isReport ? "page" : null;
  if (isReport) showReport();
}

onSubmit("#sign-in", () => {
  signIn($("#token").value);
  refresh().then(showView);
});
addEventListener("hashchange", showView);
showView();

for (;;) {
  await refresh().catch((error) => {
    markStale("The server's answer could not be shown.");
    reportError(error);
  });
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
