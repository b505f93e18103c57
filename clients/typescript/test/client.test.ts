import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import http from "node:http";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { type TestContext, test } from "node:test";
import { OpenFeature, ProviderEvents } from "@openfeature/server-sdk";
import { PolicyClient } from "../src/index.js";
import { SpdstreamProvider } from "../src/openfeature.js";
import { PACKAGE, ROOT, run, standIn, until } from "./service.js";

const TREE = JSON.parse(readFileSync(`${ROOT}/clients/vectors.json`, "utf8")).policies.tree;
const KNOWN = { plan: "plus", shop: { size: 1 }, sales: [0, 2] };
const ASK = { state: { plan: "plus" }, unit: 1, default: "none" };

/** Serves `snapshot`, and keeps each batch of at most 50,000 characters with its query. */
async function receiver(t: TestContext) {
  const held = {
    snapshot: JSON.stringify({ ...TREE, rollout: { learned: 1, explorers: 0 } }),
    // biome-ignore lint/suspicious/noExplicitAny: the tests assert what they hold
    records: [] as any[],
    queries: [] as Record<string, string>[],
    warnings: [] as string[],
    refusal: 0,
    token: undefined as string | undefined,
  };
  const url = await standIn(t, async (request, response) => {
    const body = await text(request);
    held.token = request.headers.authorization;
    if (held.refusal) return response.writeHead(held.refusal).end();
    if (body.includes("poison")) return response.writeHead(400).end();
    if (request.method === "GET") return response.end(held.snapshot);
    if (body.length > 50_000) return response.writeHead(413).end();
    held.records.push(...JSON.parse(body));
    held.queries.push(Object.fromEntries(new URLSearchParams(request.url?.split("?")[1])));
    return response.end("{}");
  });
  const client = await PolicyClient.connect(url, { buffer: 10, warn: (message) => held.warnings.push(message) });
  t.after(() => client.close());
  return Object.assign(held, { url, client });
}

function runProgram(url: string, ending: string) {
  const program = `import { PolicyClient } from "${PACKAGE}/build/src/index.js";
    const client = new PolicyClient("${url}");
    for (let unit = 0; unit < 3; unit++) client.decide({ state: "low", unit, default: "wait" });
    ${ending}`;
  return run(process.execPath, ["--input-type=module", "-e", program], { timeout: 60_000 });
}

test("a record that is too large, or finds the buffer full, is counted once and blocks no other", async (t) => {
  const { client, records, queries, warnings } = await receiver(t);
  for (let unit = 0; unit < 12; unit++) {
    client.decide({ ...ASK, unit, state: { ...KNOWN, note: "x".repeat(unit % 3 ? 20_000 : 60_000) } });
  }
  assert.equal(await client.flush(), true);
  assert.deepEqual(records.map(({ unit }) => unit).join(""), "124578");
  const [reported, last] = [queries.reduce((total, { lost }) => total + Number(lost), 0), queries.at(-1)];
  assert.deepEqual([client.lost, reported, last?.first, last?.lost, last?.made], [6, 6, "11", "1", "12"]);
  assert.match(String(warnings[0]), /^1 records .* the buffer is closed or full/);
});

test("it keeps its policy when the next is older or broken, and follows a learner that started anew", async (t) => {
  const served = await receiver(t);
  const versionAfter = async (changes: object) => {
    served.snapshot = JSON.stringify({ ...TREE, ...changes });
    await served.client.refresh();
    return served.client.decide(ASK).policyVersion;
  };
  assert.equal(await versionAfter({ version: 6 }), 7);
  await assert.rejects(versionAfter({ version: 8, splits: [] }), /do not form one tree/);
  assert.equal(served.client.policyVersion, 7);
  assert.equal(await versionAfter({ version: 1, created_at: "2027-01-01T00:00:00Z" }), 1);
  await served.client.close();
});

test("programs end", { concurrency: true }, async (t) => {
  await Promise.all([
    t.test("one that never closes its client still sends its records", async (t) => {
      const { url, records } = await receiver(t);
      assert.equal((await runProgram(url, "")).stderr, "");
      assert.equal(records.length, 3);
    }),
    t.test("one that exits at once says what it lost", async (t) => {
      assert.match((await runProgram((await receiver(t)).url, "process.exit()")).stderr, /3 records .* were lost/);
    }),
    t.test("one whose server hangs gives up", async (t) => {
      const url = await standIn(t, () => {});
      await assert.rejects(PolicyClient.connect(url, { timeoutMs: 200 }), /did not answer in time/);
      assert.match((await runProgram(url, "")).stderr, /3 records .* were lost .* still unsent at closing/);
    }),
  ]);
});

test("under OpenFeature's SDK, evaluating decides and tracking records the outcome", async (t) => {
  const { client, records, warnings } = await receiver(t);
  const options = { flag: "offer", events: ["purchase"], allowed: ["none", "call"], fields: ["plan"] };
  await OpenFeature.setProviderAndWait(new SpdstreamProvider(client, options));
  const [sdk, context] = [OpenFeature.getClient(), { targetingKey: "42", plan: "plus", email: "a@example.com" }];

  const { value, reason, variant, flagMetadata } = await sdk.getStringDetails("offer", "none", context);
  assert.deepEqual([value, reason, variant, flagMetadata.rule], ["call", "TARGETING_MATCH", "learned", 1]);
  sdk.track("purchase", context, { value: 19.9, decisionId: String(flagMetadata.decisionId), metrics: { items: 2 } });
  sdk.track("page_view", context, { value: 3 });
  sdk.track("purchase", context);
  sdk.track("purchase", context, { done: true });
  sdk.track("purchase", {});
  assert.equal(await sdk.getNumberValue("offer", 2.15, { ...context, spdstream: { allowed: [2.15, 3] } }), 2.15);

  const failures = await Promise.all([
    sdk.getStringDetails("colour", "none", context),
    sdk.getStringDetails("offer", "none", { plan: "plus" }),
    sdk.getStringDetails("offer", "none", { ...context, spdstream: { alowed: ["none"] } }),
    sdk.getStringDetails("offer", "coupon", context),
    sdk.getBooleanDetails("offer", false, context),
    sdk.getObjectDetails("offer", {}, context),
  ]);
  assert.deepEqual(
    failures.map(({ value, errorCode }) => [value, errorCode]),
    [
      ["none", "FLAG_NOT_FOUND"],
      ["none", "TARGETING_KEY_MISSING"],
      ["none", "INVALID_CONTEXT"],
      ["coupon", "INVALID_CONTEXT"],
      [false, "TYPE_MISMATCH"],
      [{}, "TYPE_MISMATCH"],
    ],
  );
  await OpenFeature.close();
  const [decision, paid, counted, left, priced, ...others] = records;
  assert.deepEqual([decision.unit, decision.state, priced.action, others], ["42", { plan: "plus" }, "2.15", []]);
  assert.deepEqual([paid.reward, paid.decision_id, paid.metrics], [19.9, decision.decision_id, { items: 2 }]);
  assert.deepEqual([counted.reward, left.reward, left.done], [1, 0, true]);
  const lacking = ["shop.size", "sales.1"];
  assert.deepEqual(
    client.unknown.map(({ field, value }) => [field, value]),
    lacking.map((field) => [field, null]),
  );
  assert.match(String(warnings[0]), /not learned on this: 'shop.size' is missing/);
  assert.deepEqual(warnings.slice(2), ["the event 'purchase' was not recorded: unit is missing"]);
});

test("a batch that is refused for good holds up no other, unless every request is refused", async (t) => {
  const served = await receiver(t);
  served.refusal = 400;
  for (const unit of ["a", "poison", "b", "c"]) served.client.outcome({ unit, reward: 1 });
  assert.deepEqual([await served.client.flush(200), served.client.lost], [false, 0]);
  served.refusal = 0;
  assert.deepEqual([await served.client.flush(), served.client.lost], [true, 1]);
  assert.equal(served.records.map(({ unit }) => unit).join(""), "abc");
});

test("its times rise by whole microseconds, while the clock stands or steps back", async (t) => {
  const { client, records } = await receiver(t);
  const start = Date.now();
  const clock = t.mock.method(Date, "now");
  for (const ms of [0, 0, -5000, 86_400_000, 1000]) {
    clock.mock.mockImplementation(() => start + 1000 + ms);
    client.outcome({ unit: 1, reward: 1 });
    client.decide(ASK);
  }
  clock.mock.restore();
  await client.flush();
  const times = records.map(({ time }) => Math.round(time * 1e6) - (start + 1000) * 1000);
  assert.deepEqual(times, [0, 1, 2, 3, 4, 5, 86_400e6, 86_400e6 + 1, 1e6, 1e6 + 1]);
});

test("it heeds Retry-After, in seconds or as a date, and tries once more at closing", async (t) => {
  for (const pause of ["30", new Date(Date.now() + 50_000).toUTCString()]) {
    const methods: unknown[] = [];
    const url = await standIn(t, (request, response) => {
      response.writeHead(methods.push(request.method) > 2 ? 200 : 429, { "Retry-After": pause }).end();
    });
    const client = new PolicyClient(url, { refreshMs: 10, warn: () => {} });
    await until(() => client.lastError);
    client.decide(ASK);
    await until(() => methods.length > 1);
    assert.deepEqual([await client.flush(400), methods], [false, ["GET", "POST"]]);
    await client.close();
    assert.equal(client.lost, 0);
  }
});

test("it prefers the applications' token, and takes no proxy to loopback", async (t) => {
  const served = await receiver(t);
  const captured: unknown[] = [];
  const proxy = new URL(await standIn(t, (request, response) => response.end(String(captured.push(request.url)))));
  // As NODE_USE_ENV_PROXY does, from Node 24.
  t.mock.method(http.globalAgent as http.Agent & { createConnection(): unknown }, "createConnection", () =>
    connect(Number(proxy.port), proxy.hostname),
  );
  const [{ env }, added] = [process, { SPDSTREAM_CLIENT_TOKEN: "for-apps\n", SPDSTREAM_TOKEN: "for-operators" }];
  process.env = { ...env, ...added };
  const client = new PolicyClient(served.url);
  process.env = env;
  await served.client.close();
  await client.refresh();
  assert.deepEqual([captured, served.token], [[], "Bearer for-apps"]);
  await client.close();
});

test("OpenFeature hears the client's state, and a failing hook leaves no record", async (t) => {
  const served = await receiver(t);
  served.refusal = 502;
  const client = new PolicyClient(served.url, { refreshMs: 10, warn: () => {} });
  const options = { flag: "offer", events: [], allowed: ["none", "call"] };
  await OpenFeature.setProviderAndWait("states", new SpdstreamProvider(client, options));
  const [sdk, context] = [OpenFeature.getClient("states"), { targetingKey: "42", plan: "plus" }];
  const reason = async () => (await sdk.getStringDetails("offer", "none", context)).reason;
  const reasonWhen = (status: string) => until(() => sdk.providerStatus === status).then(reason);
  assert.deepEqual([sdk.providerStatus, await reason()], ["ERROR", "DEFAULT"]);
  served.refusal = 0;
  assert.equal(await reasonWhen("READY"), "TARGETING_MATCH");
  served.refusal = 502;
  assert.equal(await reasonWhen("STALE"), "STALE");
  const changed = new Promise((resolve) => sdk.addHandler(ProviderEvents.ConfigurationChanged, resolve));
  Object.assign(served, { refusal: 0, snapshot: JSON.stringify({ ...TREE, rollout: { learned: 0, explorers: 0 } }) });
  assert.equal(await reasonWhen("READY"), "DISABLED");
  await changed;

  const hooks = [{ after: () => assert.fail("a hook objects") }];
  assert.equal((await sdk.getStringDetails("offer", "none", context, { hooks })).reason, "ERROR");
  await OpenFeature.close();
  await client.close();
  assert.equal(served.records.length, 4);
});

test("records go in the background, with no flush", async (t) => {
  const { client, records } = await receiver(t);
  client.outcome({ unit: 1, reward: 2 });
  assert.equal((await until(() => records[0])).reward, 2);
});
