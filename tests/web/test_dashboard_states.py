"""The dashboard through a service's life. What it says must be so."""

import random
import re

import httpx
from playwright.sync_api import expect

from spdstream import FeatureSPD
from testbed.ledgers import DAY, T0
from tests.learners.features.shop import offers
from tests.samples import learned
from tests.web import browsing
from tests.web.browsing import MARKUP, confirm, look_up, sign_in

DEFAULTS = {"gold": "coupon", "basic": "nothing", "plus": "nothing", "new": "discount"}


def post(server, route, body):
    return server.http.post(f"/v1/{route}", json=body).raise_for_status().json()


def test_a_new_service_says_what_to_do_what_it_refuses_and_why_it_waits(page, start):
    server = start("run", "--rollout", "auto", "--learning-budget", 0.03, "--state", "basket", "--bin", "basket=25")
    page.goto(server.url)
    expect(page.locator("#start-title")).to_contain_text("Nothing has arrived yet")
    browsing.check_the_layout(page)
    for shown in ("#decide-call", "#outcome-call"):
        url, body = re.fullmatch(r"curl (\S+) \\\s+-d '(.*)'", page.locator(shown).inner_text()).groups()
        assert url.startswith(server.url) and httpx.post(url, content=body).status_code == 200
    expect(page.locator("#start")).to_be_hidden()

    asked = [{"unit": unit, "state": {"basket": unit % 50}, "default": "nothing"} for unit in range(300)]
    post(server, "decide", asked)
    post(server, "outcomes", [{"unit": unit, "reward": 20 + unit % 9} for unit in range(100)])
    waiting = server.digested()["ripening"]["waiting"]
    expect(page.locator("#figures")).to_contain_text("301 / 101")
    expect(page.locator("#measured")).to_have_text("Not known yet")
    expect(page.locator("#worse")).to_have_text("That cannot be told yet")
    expect(page.locator("#money")).not_to_contain_text("may cost in a year")  # a year cannot be told from a moment
    expect(page.locator("#money")).to_contain_text("The learning budget is 3% of what the old rule brings")
    expect(page.locator("#health")).to_have_text("Waiting for the first policy")
    expect(page.locator("#waiting")).to_have_text(re.compile(rf"^{re.escape(waiting)}\.$", re.IGNORECASE))

    for _ in range(3):
        assert server.http.post("/v1/outcomes", json={"unit": 1, "rewrad": 2}).status_code == 422
    post(server, "decide", asked[0] | {"alowed": ["nothing"]})
    expect(page.locator("#health")).to_have_text("Needs attention")
    expect(page.locator("#refusals tbody tr")).to_contain_text(re.compile("3 requests to /v1/outcomes.*`reward`"))
    expect(page.locator("#figures")).to_contain_text("Refused requests3")
    expect(page.locator("#troubles")).to_contain_text("the key 'alowed', which is ignored")
    browsing.check_the_layout(page)

    # A cause may quote a customer's values.
    assert "reward" not in str(server.http.get("/v1/status", headers={"Host": "shop"}).json()["requests"]["recent"])
    post(server, "erase", {"units": [1]})
    assert server.status()["requests"]["recent"] == []


def history():
    """The log mostly gave nothing. A coupon pays only on the plan plus, and new customers were never offered one."""
    rng, records = random.Random(0), []
    for unit in range(1200):
        plan, about = list(DEFAULTS)[unit % 4], {"unit": unit, "time": T0 + unit}
        action = "coupon" if plan != "new" and rng.random() < 0.3 else "nothing"
        reward = rng.gauss(10 + (action == "coupon") * (5 if plan == "plus" else -5), 1)
        terms = {"state": {"plan": plan}, "action": action, "default": DEFAULTS[plan]}
        records.append({"spdstream": "decision", **about, **terms})
        records.append({"spdstream": "outcome", **about, "reward": reward, "done": True, "metrics": {"spend": 1}})
    return [*records, {"spdstream": "outcome", "unit": 0, "time": T0 + 30 * DAY, "reward": 0}]


def test_rules_are_compared_with_the_defaults_and_a_story_gives_the_true_reasons(page, start, cli, tmp_path):
    budget = '[[budgets]]\nname = "spend"\nmetric = "spend"\nlimit = 123456\nper = "7d"\n'
    (tmp_path / "settings.toml").write_text(budget)
    flags = ("--state", "plan", "--gamma", 0, "--rollout", 0.8, "--explorers", 0, "--unit-name", "customer")
    server = start("run", *flags, "--approve", "--config", "settings.toml")
    server.record(history())
    version = server.until(lambda: server.status()["candidate"])["version"]
    listing = cli("snapshots", "--url", server.url)
    assert "plan: new (25% of traffic): the default" in listing and "gives 50% another action" in listing
    assert server.http.get(f"/v1/states?version={version}", headers={"Host": "shop"}).status_code == 403

    page.goto(server.url)
    expect(page.locator("#state")).to_have_text("The first policy waits for approval")
    expect(page.locator("#candidate tbody tr", has_text="gold")).to_contain_text(re.compile("nothing.*coupon"))
    expect(page.locator("#candidate .summary")).to_contain_text("50% of decisions")
    browsing.check_the_layout(page)
    confirm(page, "Approve", f"Serve version {version}?")
    expect(page.locator("#state")).to_have_text("Running: 80% of customers get the policy")

    policy, rows = page.locator("#policy"), page.locator("#policy tbody tr")
    expect(rows.filter(has_text="new")).to_contain_text(re.compile("the default for lack of evidence.*discount"))
    expect(rows.filter(has_text="new")).not_to_contain_text("nothing")
    policy.get_by_label("Only where it departs from the default").check()
    expect(rows).to_have_count(2)
    assert sorted(rows.locator("td:first-child").all_inner_texts()) == ["plan: gold", "plan: plus"]
    policy.get_by_label("Only where it departs from the default").uncheck()
    policy.get_by_label("Search states").fill("Coupon")
    expect(rows.locator("td:first-child")).to_have_text(["plan: plus"])
    policy.get_by_label("Search states").fill("")
    expect(page.locator("#budgets tbody tr")).to_contain_text("spendweek123,456")

    now = T0 + 31 * DAY
    probes = [{"unit": f"c{k}", "state": {"plan": "basic"}, "default": "nothing", "time": now} for k in range(40)]
    by_arm = {answer["arm"]: probe for answer, probe in zip(post(server, "decide", probes), probes, strict=True)}
    ann, control = by_arm["learned"], by_arm["control"]["unit"]
    post(server, "decide", [ann | {"time": now + 60 + k} for k in range(60)])
    unproven = ann | {"state": {"plan": "new"}, "default": "discount", "time": now + 200}
    barred = ann | {"state": {"plan": "plus"}, "allowed": ["nothing"], "time": now + 300}
    reasons = [answer["reason"] for answer in post(server, "decide", [unproven, barred])]
    post(server, "outcomes", {"unit": ann["unit"], "reward": 12_149.99, "time": now + 400})
    server.digested()
    told = cli("why", ann["unit"], "--url", server.url)
    assert all(text in " ".join(told.split()) for text in ("12149.99", "no evidence", "coupon was not allowed"))

    slow, story = [], page.locator("#story tbody tr")
    page.route(f"**/v1/units/{control}?*", lambda route: slow.append(route), times=1)
    look_up(page, control)
    look_up(page, ann["unit"])
    expect(story).to_have_count(50)
    with page.expect_request_finished(lambda request: "/units/" in request.url):
        slow[0].continue_()
    expect(story.nth(0)).to_contain_text(re.compile(r"09:06:40 GMT\+9.*12,149\.99"))
    expect(story.nth(1)).to_contain_text(f"{reasons[1]}; the policy prefers coupon, which was not allowed")
    expect(story.nth(2).locator("td").last).to_have_text(reasons[0])
    page.get_by_role("button", name="Earlier").click()
    expect(page.locator("#story .range")).to_have_text("51 to 64 of 64")
    expect(page.locator("#story-title")).to_have_text(ann["unit"])
    browsing.check_the_layout(page)

    post(server, "rollout", {"share": 0})
    post(server, "decide", by_arm["control"] | {"time": now + 500})
    server.digested()
    look_up(page, control)
    expect(story).to_contain_text(["the rollout is off", "the unit is a control"])

    page.locator("#figures").select_text()
    selected = page.evaluate("getSelection().toString()")
    post(server, "decide", ann | {"time": now + 600})
    post(server, "rollout", {"share": 0.5})
    expect(page.locator("#state")).to_contain_text("Running: 50%")
    expect(page.locator("#paused")).to_be_visible()
    assert page.evaluate("getSelection().toString()") == selected != ""


def trade(server, days, gains, rng):
    """A coupon earns 4. Besides, the learned arm earns `gains` by plan, and has more refunds."""
    plans = [MARKUP if unit % 4 == 0 else "basic" for unit in range(600)]
    for day in days:
        about = [{"unit": unit, "time": T0 + day * DAY + unit} for unit in range(len(plans))]
        terms = {"default": "nothing", "allowed": ["nothing", "coupon"]}
        answers = post(server, "decide", [one | terms | {"state": {"plan": plans[one["unit"]]}} for one in about])
        outcomes = []
        for one, answer, plan in zip(about, answers, plans, strict=True):
            is_learned = answer["arm"] == "learned"
            reward = rng.gauss(20 + 4 * (answer["action"] == "coupon") + is_learned * gains[plan], 2)
            outcomes.append(one | {"reward": reward, "metrics": {"refunds": rng.gauss(1 + 0.2 * is_learned, 0.2)}})
        post(server, "outcomes", outcomes)
    return server.digested()


def test_losses_are_named_the_report_prints_and_an_operator_steers(page, start):
    flags = ("--state", "plan", "--gamma", 0, "--rollout", 0.4, "--explorers", 0.2, "--segments", "plan")
    guards = ("--max-loss", 20, "--guard", "refunds=+50", "--unit-name", "customer")
    server, rng = start("run", *flags, *guards, env={"SPDSTREAM_TOKEN": "key"}), random.Random(0)
    trade(server, range(15), {"basic": 12, MARKUP: -9}, rng)
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(server.url)
    sign_in(page, "key")
    expect(page.locator("#measured")).to_have_class("answer good")
    expect(page.locator("#worse")).to_have_text(f"Yes: it loses money on plan {MARKUP} and refunds rose")
    expect(page.locator("#money")).to_contain_text("over the control")
    browsing.check_the_layout(page)

    assert not any("v1/report" in url for url in asked)
    page.get_by_role("link", name="Report").click()
    expect(page.locator("#earned")).to_have_class("answer good")
    shown = float(page.locator("#earned").inner_text().split()[0].replace(",", ""))
    assert abs(shown - server.http.get("/v1/report").json()["earned"]["total"]) < 0.01 * shown
    expect(page.locator("#earned-chart polygon.band")).to_be_visible()
    expect(page.locator("#sent-note")).to_contain_text("9,000 decisions")
    expect(page.locator("#effects tbody tr").first).to_contain_text(re.compile(r"couponall\+[34]\.\d"))
    browsing.check_the_layout(page)
    page.get_by_label("From", exact=True).fill("2025-01-02")
    page.get_by_label("Through").fill("2025-01-03")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#report-title")).to_have_text("Report for 2 Jan 2025 to 3 Jan 2025")
    expect(page.locator("#sent-note")).to_contain_text("1,200 decisions")
    page.emulate_media(media="print")
    expect(page.locator("#stretch")).to_be_hidden()
    expect(page.locator("#earned")).to_be_visible()
    page.emulate_media(media="screen")
    page.get_by_role("link", name="Now").click()

    page.get_by_role("button", name="Halt").click()
    page.get_by_role("button", name="Cancel").click()
    assert server.status()["rollout"]["learned"] == 0.4
    confirm(page, "Halt", "Give every customer the default")
    expect(page.locator("#state")).to_have_text("Switched off: every customer gets the default")
    expect(page.locator("#measured")).to_have_text("Nothing: it is off")
    expect(page.locator("#live .good:visible")).to_have_count(0)
    browsing.check_the_layout(page)
    page.get_by_label("Share").fill("50")
    confirm(page, "Resume", "Give the policy to 50% of customers?")
    assert server.status()["rollout"]["learned"] == 0.5

    assert trade(server, range(15, 18), {"basic": -60, MARKUP: -60}, rng)["rollout"]["halted"]
    expect(page.locator("#state")).to_have_text("Halted by a guard: every customer gets the default")
    browsing.check_the_layout(page)
    page.get_by_label("Automatic").check()
    confirm(page, "Resume", "That clears the guard's halt")
    expect(page.locator("#arms-detail")).to_contain_text("it widens as the gain is proven")
    assert server.status()["rollout"]["halted"] is None

    server.kill()
    expect(page.locator("#stale")).to_contain_text(re.compile(r"does not answer.* it is from .*\d GMT\+9"))
    page.get_by_role("button", name="Halt").click()
    page.get_by_role("button", name="Confirm").click()
    expect(page.get_by_role("dialog")).to_contain_text("The server does not answer")
    browsing.check_the_layout(page)


def test_a_search_finds_a_comparison_and_paging_follows_a_policy_that_shrinks(page, start, tmp_path):
    learned([(state, "usual", None, 0, True) for state in range(60)]).policy().save(tmp_path / "policy.json")
    page.goto(start("serve", "policy.json").url)
    for shown in ("26 to 50 of 60", "51 to 60 of 60"):
        page.get_by_role("button", name="Next").click()
        expect(page.locator("#policy .range")).to_have_text(shown)
    learner = FeatureSPD(0, max_rules=4)
    learner.learn_many(offers(1500))
    learner.policy().amended(version=2).save(tmp_path / "policy.json")
    expect(page.locator("#policy .range")).to_have_text(re.compile(r"^1 to (\d) of \1$"))
    browsing.check_the_layout(page)
    bounded = [when for when in learner.policy().lookup.conditions.values() if "≤" in when]
    page.get_by_role("searchbox").fill("<=")
    expect(page.locator("#policy .range")).to_have_text(f"1 to {len(bounded)} of {len(bounded)}")
