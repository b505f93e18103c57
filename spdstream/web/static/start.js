// What to do next, on a service that has heard nothing yet.
import { $, place } from "./page.js";
import { hasToken } from "./server.js";

function call(route, body) {
  const token = hasToken() ? ' -H "Authorization: Bearer $TOKEN"' : "";
  return `curl ${new URL(route, location.href)}${token} \\\n  -d '${JSON.stringify(body)}'`;
}

export function showFirstSteps({ ledger, transitions }) {
  $("#start").hidden = !ledger || transitions > 0 || ledger.outcomes > 0;
  if ($("#start").hidden) return;
  place("#start-title", ledger.decisions ? "Decisions arrive, but no outcome has yet" : "Nothing has arrived yet. It takes two calls");
  place("#decide-call", call("v1/decide", { unit: "customer-1", state: { basket: 30 }, default: "nothing", allowed: ["nothing", "coupon"] }));
  place("#outcome-call", call("v1/outcomes", { unit: "customer-1", reward: 12.5 }));
}
