// The requests and the records that were refused, each with its cause.
import { $, cell, fill, tell } from "./page.js";
import { counted, moment, sentence, whole } from "./words.js";

const SHOWN = 5;
const RECENT_MS = 600_000;

const isRecent = ({ at }) => Date.now() - Date.parse(at) < RECENT_MS;

export function requestTroubles({ requests }) {
  const latest = requests.recent.at(-1);
  return [
    latest && isRecent(latest) && `Requests are being refused. The latest was to ${latest.route}: ${latest.error}.`,
    ...requests.ignored.filter(isRecent).map(({ warning }) => sentence(warning)),
  ];
}

export function showRefusals({ requests, recent_rejections: records = [], rejected_by_reason: reasons = {} }) {
  const rows = [
    ...requests.recent.slice(-SHOWN).map((one) => [one.at, `${counted(one.count, "request")} to ${one.route}`, `status ${one.code}`, one.error]),
    ...records.slice(-SHOWN).map((one) => [one.at, `${one.topic}[${one.partition}] offset ${one.offset}`, one.reason, one.error]),
  ].reverse().sort(([one], [other]) => Date.parse(other) - Date.parse(one));
  const byReason = Object.entries(reasons).map(([reason, count]) => `${reason} ${whole(count)}`);
  $("#refusals").hidden = !rows.length;
  tell("#reasons", [
    requests.refused && `Refused since the server started: ${counted(requests.refused, "request")}.`,
    byReason.length && `Records by reason: ${byReason.join(", ")}.`,
  ]);
  fill("#refusals", rows.map(([at, ...texts]) => [moment(at), ...texts].map((text) => cell(text))));
}
