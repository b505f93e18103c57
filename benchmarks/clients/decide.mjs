// Prints decisions a second of processor time. decide.py does the same work in Python.

import { readFileSync } from "node:fs";
import { PolicyClient } from "spdstream-client";

const [url, path] = process.argv.slice(2);
const { states, allowed } = JSON.parse(readFileSync(path, "utf8"));

const client = await PolicyClient.connect(url);
const began = process.cpuUsage();
for (const [unit, state] of states.entries()) {
  client.decide({ state, unit, default: allowed[0], allowed });
  if (unit % 5000 === 4999) await client.flush();
}
await client.flush();
const { user, system } = process.cpuUsage(began);
console.log(states.length / ((user + system) / 1e6));
await client.close();
