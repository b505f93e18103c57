/** Against one real `spdstream run`, in order. */

import assert from "node:assert/strict";
import { copyFileSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { OpenFeature } from "@openfeature/server-sdk";
import { pointOf } from "../src/arms.js";
import { PolicyClient, Unauthorized } from "../src/index.js";
import { SpdstreamProvider } from "../src/openfeature.js";
import { Learner, PACKAGE, ROOT, run, scratchFolder, until } from "./service.js";

const PRICES = [2.15, 2.5];
const FLAGS = "--state plan --one-step --outcome-wait 0 --rollout 0.4 --explorers 0.4";

/** The page's code in that language which holds `mark`, for this learner. */
function example(language: string, mark: string, { url }: Learner): string {
  const blocks = readFileSync(`${ROOT}/docs/clients.md`, "utf8").split(`\n\`\`\`${language}\n`).slice(1);
  const code = blocks.map((block) => String(block.split("```")[0])).find((block) => block.includes(mark));
  assert.ok(code, `docs/clients.md has no example with ${mark}`);
  return code.replaceAll("http://127.0.0.1:8000", url);
}

test("under --memory, `ask` has the learner decide, and does without it in an outage", async (t) => {
  const flags = "--features plan --look-ahead 10d --memory --rollout 1 --explorers 0 --ledger-keep 9000d";
  const learner = await new Learner(t, flags).start();
  const timeOf = (night: number) => 1.7e9 + 86_400 * night;
  const records = Array.from({ length: 6000 }, (_, row) => {
    const isMailed = (place: number) => pointOf("mail", String(place)) < 0.4;
    const [unit, night, isTired] = [Math.floor(row / 30), row % 30, row % 30 > 0 && isMailed(row - 1)];
    const reward = (isMailed(row) ? (isTired ? -6 : 6) : 0) + pointOf("noise", String(row));
    const action = isMailed(row) ? "mail" : "none";
    return [
      { spdstream: "decision", unit, time: timeOf(night), state: { plan: "plus" }, action },
      { spdstream: "outcome", unit, time: timeOf(night) + 60, reward },
    ];
  });
  await learner.ask("/v1/records", records.flat());
  await until(async () => (await learner.ask("/v1/status")).policy?.memory?.rules);
  const warnings: string[] = [];
  const options = { token: Learner.TOKEN, askMs: 30_000, warn: (message: string) => warnings.push(message) };
  const client = await PolicyClient.connect(learner.url, options);
  const question = { state: { plan: "plus" }, unit: "ann", default: "none", allowed: ["none", "mail"] } as const;
  const actions = [];
  for (const night of [30, 31, 32]) actions.push((await client.ask({ ...question, time: timeOf(night) })).action);
  assert.deepEqual(actions, ["mail", "none", "mail"]);
  await learner.kill();
  assert.ok((await client.ask(question)).probability < 1);
  assert.match(warnings.join(), /without the units' pasts/);
  await learner.start();
  await client.close();
  assert.equal(client.lost, 0);
});

test("with a real learner", async (t) => {
  const learner = await new Learner(t, FLAGS).start();
  const warnings: string[] = [];
  const options = { token: Learner.TOKEN, refreshMs: 50, warn: (message: string) => warnings.push(message) };
  const client = await PolicyClient.connect(learner.url, options);
  const decide = (unit: number, time?: number) =>
    client.decide({ state: { plan: "plus" }, unit, default: 2.5, allowed: PRICES, time });
  const units = async () => {
    const counts: number[] = Object.values((await learner.ask("/v1/status")).experiment?.units ?? {});
    return counts.reduce((total, count) => total + count, 0);
  };
  const env = { ...process.env, SPDSTREAM_CLIENT_TOKEN: Learner.TOKEN };
  const tsc = (cwd: string, file: string, module = "nodenext") => {
    const flags = `--strict --skipLibCheck --module ${module} --target es2022 --types node --typeRoots`.split(" ");
    return run(`${PACKAGE}/node_modules/.bin/tsc`, [...flags, `${PACKAGE}/node_modules/@types`, file], { cwd });
  };

  await t.test("a wrong token is named", async () => {
    await assert.rejects(PolicyClient.connect(learner.url, { token: "wrong" }), Unauthorized);
  });

  await t.test("the learner reads its records, and it takes up the policy", async () => {
    for (let unit = 0; unit < 2000; unit++) {
      const { action, decisionId } = decide(unit, unit);
      const reward = (action === 2.15 ? 3 : 1) + (unit % 3);
      client.outcome({ unit, reward, decisionId, time: unit, done: true, metrics: { items: 1 } });
    }
    await until(() => client.policyVersion);
    const answers = () => Array.from({ length: 30 }, (_, unit) => decide(unit));
    const learned = await until(() => answers().find(({ arm, action }) => arm === "learned" && action === 2.15));
    assert.equal(learned.reason, "plan: plus");
    await until(async () => (await units()) === 2000);
    assert.equal((await learner.ask("/v1/status")).rejected, 0);
  });

  await t.test("it puts each unit in the arm that the server does", async () => {
    const asked = Array.from({ length: 200 }, (_, unit) => ({ state: { plan: "plus" }, unit, default: 2.5 }));
    const arms = (await learner.ask("/v1/decide", asked)).map(({ arm }: { arm: string }) => arm);
    assert.deepEqual(
      arms,
      asked.map((question) => client.decide(question).arm),
    );
  });

  await t.test("it decides through an outage, and sends the records afterwards", async () => {
    await learner.kill();
    await until(() => client.lastError);
    const actions = Array.from({ length: 100 }, (_, place) => decide(2000 + place).action);
    assert.ok(actions.includes(2.15) && !(await client.flush(200)));
    await learner.start();
    await until(async () => (await units()) === 2100 && !client.lastError);
    assert.deepEqual([client.lost, (await learner.ask("/v1/status")).recording.lost], [0, 0]);
    assert.equal(warnings.filter((warning) => warning.startsWith("keeping policy version")).length, 1);
  });

  await t.test("a flag's evaluation reaches it", async () => {
    await OpenFeature.setProviderAndWait(new SpdstreamProvider(client, { flag: "price", events: [], allowed: PRICES }));
    const price = await OpenFeature.getClient().getNumberValue("price", 2.5, { targetingKey: "flag", plan: "plus" });
    assert.ok(PRICES.includes(price));
    await until(async () => (await units()) === 2101);
  });

  await t.test("the packed client installs alone, and runs the manual's example", async (t) => {
    const cwd = scratchFolder(t);
    await run("npm", ["pack", "--pack-destination", cwd], { cwd: PACKAGE });
    const [packed] = readdirSync(cwd);
    writeFileSync(join(cwd, "package.json"), '{"type": "module"}');
    await run("npm", ["install", "--offline", "--no-audit", `./${packed}`], { cwd });
    assert.deepEqual(readdirSync(join(cwd, "node_modules")).sort(), [".package-lock.json", "spdstream-client"]);
    writeFileSync(join(cwd, "main.ts"), example("ts", "client.outcome", learner));
    copyFileSync(`${PACKAGE}/examples/shop.ts`, join(cwd, "shop.ts"));
    writeFileSync(join(cwd, "all.ts"), 'import "./main.js"; import "./shop.js";');
    await tsc(cwd, "all.ts");
    assert.match((await run(process.execPath, ["main.js"], { cwd, env })).stdout, /^(nothing|coupon) /);

    writeFileSync(join(cwd, "package.json"), "{}");
    symlinkSync(`${PACKAGE}/node_modules/@openfeature`, join(cwd, "node_modules/@openfeature"));
    const older = `import { PolicyClient } from "spdstream-client";
      import { SpdstreamProvider } from "spdstream-client/openfeature";
      PolicyClient.connect("${learner.url}").then((client) => {
        console.log(new SpdstreamProvider(client, { flag: "price", events: [] }).metadata.name);
      });`;
    writeFileSync(join(cwd, "older.ts"), older);
    await tsc(cwd, "older.ts", "commonjs");
    // Before 20.19, Node cannot require an ES module.
    const flags = process.features.require_module ? ["--no-experimental-require-module"] : [];
    assert.equal((await run(process.execPath, [...flags, "older.js"], { cwd, env })).stdout, "spdstream\n");
  });

  await t.test("the manual's call compiles and runs against types made by openapi-typescript", async (t) => {
    const cwd = scratchFolder(t, `${PACKAGE}/build`);
    writeFileSync(join(cwd, "openapi.json"), JSON.stringify(await learner.ask("/openapi.json")));
    await run(`${PACKAGE}/node_modules/.bin/openapi-typescript`, ["openapi.json", "-o", "api.d.ts"], { cwd });
    const types = readFileSync(join(cwd, "api.d.ts"), "utf8");
    assert.doesNotMatch(types.replace(/export type (webhooks|\$defs) .*/g, ""), /Record<string, never>/);
    const wrong = `// @ts-expect-error: it lacks a default
      export const wrong = () => api.POST("/v1/decide", { body: { state: "low", unit: 1 } });`;
    writeFileSync(join(cwd, "main.ts"), example("ts", "openapi-fetch", learner) + wrong);
    await tsc(cwd, "main.ts");
    assert.match((await run(process.execPath, ["main.js"], { cwd, env })).stdout, /^(nothing|coupon)\n/);
  });

  await t.test("it follows the off switch", async () => {
    await learner.ask("/v1/rollout", { share: 0 });
    await until(() => decide(0).reason === "the default, as the rollout is off");
    assert.ok(Array.from({ length: 200 }, (_, unit) => decide(unit)).every(({ action }) => action === 2.5));
  });

  await client.close();
});
