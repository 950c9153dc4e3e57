import json

import pytest

from tests.support.budgets import budget, costing, write
from tests.support.server import eventually, serving
from tests.support.spans import CARDS, DATA, request

CHECK, RESERVE, BUDGETS = "/api/v1/budgets/check", "/api/v1/reservations", "/api/v1/budgets"
CALL = {"dimensions": {"team": "search", "user": "u-1"}, "estimate_usd": "0.10"}


@pytest.fixture
def server(tmp_path, postgres):
    path = write(tmp_path / "budgets.yaml", budget(limit="0.15"))
    with serving(tmp_path / "data", budgets=path, rate_cards=[CARDS], postgres=postgres) as server:
        yield server


def test_the_sample_is_enforced_with_a_warning_for_each_channel_that_has_no_address(tmp_path, caplog):
    with serving(tmp_path / "data", budgets=DATA / "samples" / "budgets.yaml") as server:
        answer = server.http.post(CHECK, json=CALL | {"estimate_usd": "100.01"}).json()
    assert (answer["allowed"], answer["budget"]) == (False, "each_user_daily")
    assert [line["limit_usd"] for line in answer["budgets"]] == ["100", "10000"]
    assert "alerts.email.host is not set" in caplog.text


def test_a_misspelt_dimension_is_logged_once_and_a_flood_of_names_is_not(server, caplog):
    dimensions = {"taem": "search", "User_ID": "u-1", "reservation": "outer"}
    for path in (CHECK, RESERVE, RESERVE):
        assert server.http.post(path, json=CALL | {"dimensions": dimensions}).is_success
    [warning] = [message for message in caplog.messages if "not a dimension" in message]
    assert warning.endswith('"taem" is not a dimension of budgets; did you mean "team"?')
    for batch in range(10):
        server.http.post(CHECK, json=CALL | {"dimensions": {f"own-{batch}-{n}": "x" for n in range(20)}})
    assert caplog.text.count("not a dimension") == 100


def test_a_reservation_is_granted_refused_released_and_settled(server):
    http = server.http
    granted, refused, checked = (http.post(path, json=CALL) for path in (RESERVE, RESERVE, CHECK))
    assert (granted.status_code, refused.status_code, checked.status_code) == (201, 402, 200)
    assert (refused.json()["budget"], refused.headers["retry-after"], checked.json()["allowed"]) == (
        "search",
        "5",
        False,
    )
    assert [http.delete(f"{RESERVE}/{id}").status_code for id in (granted.json()["id"], "nothing")] == [204, 404]
    server.post(request(costing("0.02", reservation=http.post(RESERVE, json=CALL).json()["id"])))

    def used():
        (line,) = http.post(CHECK, json=CALL).json()["budgets"]
        assert (line["spent_usd"], line["reserved_usd"]) in (("0", "0.1"), ("0.02", "0"))
        return line["remaining_usd"] == "0.13"

    eventually(used)
    tokens = {"dimensions": {"model": "plain", "provider": "acme"}, "input_tokens": 1000, "output_tokens": 100}
    assert http.post(CHECK, json=tokens).json()["estimate_usd"] == "0.0045"


def test_budgets_are_made_amended_and_deleted_through_the_api(server):
    http, rules = server.http, [{"action": "block", "slack_webhook": "https://hooks.example/secret"}]
    server.post(request(costing("1", team="ads", user="u-1")))
    server.wait_until_drained()
    new, call = budget("user", scope={"user": "*"}, alerts=rules), {"dimensions": {"user": "u-1"}}
    assert [http.post(BUDGETS, json=each).status_code for each in (new, new, budget())] == [201, 409, 409]
    assert not http.post(CHECK, json=call).json()["allowed"]
    assert "secret" not in http.get(f"{BUDGETS}/user").text
    child = budget("child", "2", {"user": "u-1"}, parent="user")
    assert "would allot $2.00" in http.post(BUDGETS, json=child).json()["detail"]

    change = {"amount_usd": "0.25", "reason": "an outage", "scope": {"user": "u-1"}}
    assert http.post(f"{BUDGETS}/user/credits", json=change).json()["spent_usd"] == "0.75"
    assert http.post(f"{BUDGETS}/user/adjustments", json=change).json()["limit_usd"] == "1.25"
    assert http.put(f"{BUDGETS}/user", json=new | {"limit_usd": 2}).status_code == 200
    assert [row["limit_usd"] for row in http.get(BUDGETS).json()["rows"]] == ["0.15", "2.25"]
    assert [http.delete(f"{BUDGETS}/{name}").status_code for name in ("user", "user", "search")] == [204, 404, 409]
    assert http.post(CHECK, json=call).json()["budgets"] == []
    assert [row["kind"] for row in http.get(f"{BUDGETS}/user/audit").json()["rows"]] == [
        "adjustment",
        "credit",
        "debit",
    ]


def test_bad_input_is_a_400_and_odd_names_are_only_names(server):
    def send(path, body):
        return server.http.post(path, content=json.dumps(body), headers={"content-type": "application/json"})

    faulty = [{"estimate_usd": usd} for usd in ("-1", "NaN", "1e99", "ten", float("inf"), [])]
    faulty += [{"dimensions": []}, {"dimensions": {"team": {}}}, {"estimate": 1}, {"input_tokens": 5}, [], "text"]
    for body in [*faulty, {"timeout_seconds": 0}, {"timeout_seconds": float("nan")}]:
        assert send(RESERVE, body).status_code == 400, body
    for reason in ("", " ", "\0", "\ud800", None):
        assert send(f"{BUDGETS}/search/adjustments", {"amount_usd": 1, "reason": reason}).status_code == 400
    for change in ({"name": "a/b"}, {"scope": {"\ud800": "a"}}, {"description": "\ud800"}, {"timezone": "\0"}):
        assert send(BUDGETS, budget("odd") | change).status_code == 400, change
    for path in ("%00", "%00/audit", "nothing", "nothing/audit"):
        assert server.http.get(f"{BUDGETS}/{path}").status_code == 404
    assert send(BUDGETS, budget("user", "0.10", {"user": "*"})).status_code == 201
    for user in ("O'Brien\\", "a\0b", "\ud800", "é" * 5000, 7, "*"):
        body = {"dimensions": {"user": user}, "estimate_usd": "0.10"}
        assert [send(RESERVE, body).status_code for _ in range(2)] == [201, 402], user
    assert server.http.get(BUDGETS).status_code == server.http.get(f"{BUDGETS}/user/audit").status_code == 200


def test_each_right_reaches_only_its_own_routes_and_a_tenant_sees_only_its_own_budgets(tmp_path):
    tokens = [{"token": "app", "rights": ["ingest"]}, {"token": "acme", "rights": ["read"], "tenant": "acme"}]
    path = write(tmp_path / "budgets.yaml", budget(), budget("tenant", scope={"tenant": "*"}))
    with serving(tmp_path / "data", budgets=path, server={"tokens": tokens}) as server:

        def ask(token, path, body=None):
            method = "POST" if body else "GET"
            return server.http.request(method, path, json=body, headers={"authorization": f"Bearer {token}"})

        other = {"dimensions": {"tenant": "other"}, "estimate_usd": "0.10"}
        assert [ask(token, RESERVE, other).status_code for token in ("app", "acme", "nobody")] == [201, 403, 401]
        assert ask("app", BUDGETS).status_code == ask("app", BUDGETS, budget("new")).status_code == 403
        assert ask("app", f"{BUDGETS}/search/adjustments", {"amount_usd": 1, "reason": "mine"}).status_code == 403
        assert [row["scope"] for row in ask("acme", BUDGETS).json()["rows"]] == [{"tenant": "acme"}]
        assert [ask("acme", f"{BUDGETS}/{tail}").status_code for tail in ("search", "tenant/audit")] == [404, 403]
