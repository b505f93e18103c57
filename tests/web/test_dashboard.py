import re

from playwright.sync_api import expect

from spdstream import FeatureSPD
from testbed.shop import Shop
from tests.learners.features.shop import offers
from tests.samples import garnet_rows, learned
from tests.web.browsing import MARKUP, look_up, sign_in


def test_a_learner_behind_a_token(page, start, tmp_path):
    (tmp_path / "settings.toml").write_text(f'[[budgets]]\nname = "{MARKUP}"\ncosts = {{0 = 1}}\nlimit = 0.1\n')
    tokens = {"SPDSTREAM_TOKEN": "key", "SPDSTREAM_CLIENT_TOKEN": "application"}
    server, asked = start("run", "--config", "settings.toml", "--max-actions", 4, env=tokens), []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(server.url)
    for token in ("application", "wrong", "key"):
        sign_in(page, token)
        expect(page.get_by_text("That token was refused")).to_be_visible(visible=token != "key")
    expect(page.locator("#health")).to_have_text("Waiting for the first policy")
    expect(page.locator("#lift")).to_have_text("Not known yet")

    server.post([*garnet_rows(4000), [MARKUP, MARKUP, 0, 1]]), server.published(4001)
    server.post(garnet_rows(2000, seed=1))
    expect(page.locator("#health")).to_have_text("Yes, learning and serving")
    expect(page.locator("#lift")).to_contain_text("Yes: lift +")
    expect(page.locator("#lift-detail")).to_contain_text(re.compile(r"for version 1, .* arrived from .* to "))
    expect(page.locator("#lift-chart polygon.band")).to_be_visible()
    expect(page.locator("#figures")).to_contain_text("6,001")
    server.post([[0, "one too many", 0, 1]])
    expect(page.locator("#health")).to_have_text("Needs attention")
    expect(page.locator("#refusals")).to_contain_text("max_actions")
    expect(page.locator("#budgets tbody td").first).to_have_text(MARKUP)
    page.get_by_role("searchbox").fill("<IMG")
    expect(page.locator("#policy tbody td").first).to_have_text(MARKUP)
    assert page.locator("img").count() == 0 and all(url.startswith(server.url) for url in asked)
    assert "onerror" not in server.http.get("/metrics").text

    green = page.locator("#lift").evaluate("answer => getComputedStyle(answer).color")
    server.kill()
    expect(page.locator("#stale")).to_contain_text("The server does not answer")
    expect(page.locator("#lift")).not_to_have_css("color", green)


def test_a_hundred_thousand_states_come_a_page_at_a_time(page, start, tmp_path):
    rows = [(state, "usual", None, 0, True) for state in [*range(100_000), 777]] + [(777, "better", None, 9, True)]
    learned(rows).policy().save(tmp_path / "policy.json")
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(start("serve", "policy.json").url)
    expect(page.locator("#policy .range")).to_have_text("1 to 25 of 100,000")
    page.get_by_role("button", name="Next").click()
    expect(page.locator("#policy .range")).to_have_text("26 to 50 of 100,000")
    page.locator("#policy").get_by_label("Only where it departs from the log").check()
    expect(page.locator("#policy tbody tr")).to_have_count(1)
    expect(page.locator("#policy tbody tr")).to_contain_text("usual (67%)")
    assert not any("v1/policy" in url for url in asked)


def test_rules_are_shown_with_their_fields_traffic_and_gain(page, start, tmp_path):
    log, learner = offers(1500), FeatureSPD(0, max_rules=4)
    state = {MARKUP: log["state"]["idle"], "region": log["state"]["region"]}
    learner.learn_many(log | {"state": state, "next_state": state})
    learner.policy().save(tmp_path / "policy.json")
    page.goto(start("serve", "policy.json").url)
    expect(page.locator("#matter")).to_contain_text(f"Fields that matter: {MARKUP}")
    expect(page.locator("#policy thead")).to_contain_text("Gain as fitted")
    expect(page.locator("#policy tbody tr", has_text=f"{MARKUP} >").filter(has_text="is not north")).to_contain_text(
        "+"
    )
    assert page.locator("img").count() == 0


def test_the_experiment_comes_first_in_the_users_own_units(page, start):
    server = start("run", "--rollout", 0.5, "--explorers", 0, "--unit-name", "customer")
    asked = [{"unit": unit, "state": "s", "default": "a", "time": 1} for unit in range(600)]
    arms = [answer["arm"] for answer in server.http.post("/v1/decide", json=asked).json()]
    server.http.post(
        "/v1/outcomes", json=[{"unit": u, "reward": u % 7 + 12 * (arm == "learned")} for u, arm in enumerate(arms)]
    )
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto(server.url)
    sizes = f"{arms.count('learned')} against {arms.count('control')} customers"
    expect(page.locator("#measured-detail")).to_contain_text(
        re.compile(rf"\+1[12]\.\d\d a customer \(11\.\d\d to 12\.\d\d\), {sizes}")
    )
    expect(page.locator("#worse-detail")).to_contain_text("armed against a loss of over a tenth of the control")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_the_top_answers_three_questions_and_a_unit_can_be_looked_up(page, start):
    flags = ("--state", "basket", "--bin", "basket=25", "--gamma", 0.5, "--explorers", 0.3, "--rollout", 0.3)
    shop = Shop(start, *flags, "--max-loss", 20, "--unit-name", "customer", "--segments", "note")
    shop.extra = {"note": MARKUP}
    shop.trade(3), shop.trade(7, every=10)
    page.goto(shop.server.url)
    expect(page.locator("#measured")).to_have_text(re.compile(r"\+1\d\.\d a customer a week \(\S+ to \S+\)"))
    expect(page.locator("#worse")).to_have_text("No loss is proven")
    expect(page.locator("#worse-detail")).to_contain_text("armed against a loss of over 20 a customer")
    expect(page.locator("#when")).to_have_text("Now: it is a gain")
    expect(page.locator("#rates tbody td").first).to_have_text(f"note {MARKUP}")
    expect(page.locator("#figures")).to_contain_text("3,000 / 3,000")
    for unit, note in (("a/b?c", "does not hold the unit 'a/b?c'"), ("customer-7@example.com", " arm.")):
        look_up(page, unit)
        expect(page.locator("#unit-note")).to_contain_text(note)
    expect(page.locator("#unit tbody tr")).to_have_count(20)
    assert MARKUP in page.locator("#unit tbody").inner_text() and page.locator("img").count() == 0
