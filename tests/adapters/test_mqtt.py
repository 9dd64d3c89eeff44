import asyncio
import signal
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import psutil
import pytest

from dia_agent import Agent, BrokerError, InputError, worlds
from dia_agent.adapters._cli.demo import _embedded_broker
from dia_agent.adapters.mqtt import MqttBridge

from ..helpers import experiment, feed, run, sql, until
from ..services import Mosquitto, binary, free_port
from .peers import peer, stored


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
async def test_every_topic(broker, database, protocol):
    async with Agent(experiment(covariates={"os": ["ios"]}), database) as agent:
        early = await agent.assign("before the bridge")
        async with (
            peer(broker, "shop/dia/trial") as service,
            MqttBridge(agent, f"{broker.url}?protocol={protocol}", prefix="shop/dia"),
        ):
            await service.send(
                "requests", {"unit_id": 7, "covariates": {"os": "ios"}, "eligible": ["email"]}
            )
            async with Agent(agent.experiment, database) as elsewhere:
                await elsewhere.assign("another process")
            await until(lambda: len({one["unit_id"] for one in service.heard["assignments"]}) == 3)
            heard = {one["unit_id"]: one for one in service.heard["assignments"]}
            assert heard[early.unit_id]["probabilities"] == early.probabilities
            assert (heard["7"]["instrument"], heard["7"]["probability"]) == ("email", 1)
            count = len(service.heard["assignments"])
            await service.send("requests", {"unit_id": "7"})
            assert (await service.hear("assignments", count + 1))[-1] == heard["7"] | {
                "is_new": False
            }

            event = {
                "unit_id": "7",
                "event_id": "e",
                "treatment": 1,
                "at": f"{datetime.now(UTC):%FT%TZ}",
            }
            await service.send("outcomes", event)
            await service.send(
                "outcomes", [event, {"unit_id": 7, "outcome": 2}, {"unit_id": 8, "outcome": 1}]
            )
            receipts = await service.hear("receipts", 4)
    assert [one["status"] for one in receipts] == ["stored", "duplicate", "stored", "held"]
    assert receipts[0] == {"unit_id": "7", "event_id": "e", "status": "stored", "reason": None}
    rows = await sql(database, "SELECT unit_id, treatment, outcome FROM dia_samples WHERE complete")
    assert rows == [{"unit_id": "7", "treatment": 1, "outcome": 2}]


async def test_the_policy_is_retained_and_follows_changes(broker, sqlite):
    world = worlds.iv(3)
    definition = world.experiment(name="trial", search={"steps": 0})
    async with Agent(definition, sqlite) as agent, MqttBridge(agent, broker.url):
        await feed(agent, world, 0, 300)
        record = await agent.reoptimize()
        await agent.pause("nudge-1")
    async with peer(broker) as latecomer:
        (policy,) = await latecomer.hear("policy", 1)
    assert (policy["version"], policy["state"]) == (1, "paused")
    assert policy["mean_probabilities"] == record.mean_probabilities


BAD = [
    (b"", "not JSON"),
    (b"{oops", "not JSON"),
    (b"\xff\x00", "not UTF-8"),
    (b'{"a": "\x00"}', "not JSON"),
    (b"42", "not an object"),
    (b'{"unit_id": "\\ud800", "outcome": 1}', "surrogate"),
    (b'{"unit_id": "u", "outcome": NaN}', "finite"),
    (b'{"unit_id": "u", "outcome": 1e999}', "finite"),
    (b'{"unit_id": "u", "outcome": ' + b"9" * 5000 + b"}", "not JSON"),
    (b'{"unit_id": "u", "outcom": 1}', "'outcom' is unknown"),
    (b'{"unit_id": "u", "treatment": 3}', "binary"),
    (b"[" * 100_000, "nested more than 8"),
    (b" " * (1 << 20) + b"{}", "limit is 1,048,576"),
    (b"[" + b"1," * 10_000 + b"1]", "limit is 10,000"),
]


async def test_bad_messages_are_kept_acknowledged_and_block_nothing(broker, database):
    url = f"{broker.url}?protocol=3.1.1"  # Here 20 unacknowledged messages would stop delivery.
    async with Agent(experiment(), database) as agent, peer(broker) as service:
        await agent.assign("u")
        async with MqttBridge(agent, url):
            for payload, _ in BAD * 2:
                await service.send("outcomes", payload)
            await service.send("requests", {"unit_id": "v", "eligible": ["sms"]})
            await service.send(
                "outcomes", [{"unit_id": "u"}, {"unit_id": "u", "outcome": 1, "event_id": "[" * 20}]
            )
            receipts = await service.hear("receipts", 2 * len(BAD) + 3)
        async with MqttBridge(agent, url):  # Nothing comes again.
            await service.send("outcomes", {"unit_id": "u", "treatment": 1})
            await stored(agent, 2)
    for receipt, (_, reason) in zip(receipts, BAD * 2, strict=False):
        assert receipt["status"] == "refused" and reason in receipt["reason"]
    rejects = await sql(database, "SELECT * FROM dia_rejects")
    assert len(rejects) == 2 * len(BAD) + 2 and "{oops" in [row["payload"] for row in rejects]


async def test_a_message_is_acknowledged_only_after_its_commit(broker, sqlite, caplog, monkeypatch):
    monkeypatch.setattr("dia_agent.adapters.mqtt._bridge._STOP_SECONDS", 0.2)
    async with Agent(experiment(), sqlite, timeout=0.5) as agent, peer(broker) as service:
        await agent.assign("u")
        with closing(sqlite3.connect(sqlite.removeprefix("sqlite:///"))) as blocker:
            async with MqttBridge(agent, broker.url):
                await service.hear("assignments", 1)
                await asyncio.sleep(0.1)
                blocker.execute("BEGIN IMMEDIATE")
                await service.send("outcomes", {"unit_id": "u", "outcome": 1})
                await until(lambda: "Waiting for the log" in caplog.text)
        assert not service.heard["receipts"] and (await agent.status()).events["stored"] == 0
        async with MqttBridge(agent, broker.url):
            await stored(agent, 1)


async def test_the_session_outlasts_the_bridge_and_the_broker(broker, sqlite):
    async with Agent(experiment(outcome_rule="sum"), sqlite) as agent:
        await agent.assign("u")
        async with MqttBridge(agent, broker.url):
            pass
        async with peer(broker) as service:
            for n in range(1200):  # Past the 1,000 that Mosquitto would keep by default.
                await service.send("outcomes", {"unit_id": "u", "outcome": 1, "event_id": n})
        broker.stop()
        async with MqttBridge(agent, broker.url) as bridge:
            assert not bridge.connected
            for total in (1200, 1201):
                await asyncio.to_thread(broker.start)
                async with peer(broker) as service:
                    await service.send(
                        "outcomes", {"unit_id": "u", "outcome": 1, "event_id": total - 1}
                    )
                await stored(agent, total)
                broker.stop()
                await until(lambda: not bridge.connected)
    assert (await sql(sqlite, "SELECT outcome FROM dia_samples"))[0]["outcome"] == 1201
    times = await sql(sqlite, "SELECT count(*) AS size FROM dia__events GROUP BY received_at")
    assert max(row["size"] for row in times) > 20  # Commits are not capped by Mosquitto's window.


async def test_bridges_share_a_subscription(broker, database):
    async with (
        Agent(experiment(), database) as one,
        Agent(experiment(), database) as other,
        peer(broker) as service,
        MqttBridge(one, broker.url, share="pair", client_id="one"),
    ):
        async with MqttBridge(other, broker.url, share="pair", client_id="other"):
            await one.assign_many(range(100))
            assert (
                len({given["unit_id"] for given in await service.hear("assignments", 100)}) == 100
            )
        for n in range(100):
            await service.send("outcomes", {"unit_id": n, "outcome": 1, "event_id": n})
        await stored(one, 50)
        assert (await one.status()).events["stored"] == 50  # The rest wait for the absent member.
        async with MqttBridge(other, broker.url, share="pair", client_id="other"):
            await stored(one, 100)
        assert (await one.status()).events["duplicate"] == 0


async def test_a_reused_client_id_does_not_mix_up_experiments(broker, sqlite):
    async with Agent(experiment(name="old"), sqlite) as old, Agent(experiment(), sqlite) as new:
        async with MqttBridge(old, broker.url, client_id="fixed"):
            await new.assign("u")
        async with (
            peer(broker, "dia/old") as service,
            MqttBridge(new, broker.url, client_id="fixed"),
        ):
            await service.send("outcomes", {"unit_id": "u", "outcome": 99})
            (reject,) = await until(lambda: sql(sqlite, "SELECT * FROM dia_rejects"))
        assert "dia/old/outcomes" in reject["reason"] and (await new.status()).events["stored"] == 0


async def test_assignments_that_the_broker_denies_go_out_once_it_allows_them(
    tmp_path, sqlite, caplog
):
    rules = tmp_path / "acl"
    rules.write_text("topic read #\ntopic write dia/+/policy\n")
    settings = f"allow_anonymous true\nmax_queued_messages 1000\nacl_file {rules}"
    with Mosquitto(tmp_path, settings) as broker:
        async with (
            Agent(experiment(), sqlite) as agent,
            peer(broker) as service,
            MqttBridge(agent, broker.url),
        ):
            await agent.assign("u")
            await until(lambda: "refuses messages on dia/trial/assignments" in caplog.text)
            rules.write_text("topic readwrite #\n")
            broker.process.send_signal(signal.SIGHUP)
            assert (await service.hear("assignments", 1))[0]["unit_id"] == "u"


async def test_two_bridges_with_one_id_are_warned_of_and_lose_nothing(broker, sqlite, caplog):
    async with Agent(experiment(), sqlite) as agent, peer(broker) as service:
        await agent.assign("u")
        async with MqttBridge(agent, broker.url), MqttBridge(agent, broker.url):
            for n in range(50):
                await service.send("outcomes", {"unit_id": "u", "outcome": 1, "event_id": n})
            await until(lambda: "the same client id" in caplog.text)
            await stored(agent, 50)


async def test_a_flood_at_qos_0_is_bounded_and_reported(broker, sqlite, caplog, monkeypatch):
    monkeypatch.setattr("dia_agent.adapters.mqtt._session._MOST_WAITING", 10)
    async with Agent(experiment(), sqlite) as agent, peer(broker) as service:
        await agent.assign("u")
        async with MqttBridge(agent, broker.url):
            with closing(sqlite3.connect(sqlite.removeprefix("sqlite:///"), timeout=30)) as blocker:
                await asyncio.sleep(0.5)
                blocker.execute("BEGIN IMMEDIATE")
                for _ in range(100):
                    await service.client.publish(
                        "dia/trial/outcomes", '{"unit_id": "v", "outcome": 1}'
                    )
                for n in range(30):
                    await service.send("outcomes", {"unit_id": "u", "outcome": n})
                await until(lambda: "publish at QoS 1" in caplog.text)
            await stored(agent, 30)
        assert 0 < (await agent.status()).events["held"] < 100


async def test_the_embedded_broker_listens_on_loopback_only():
    async with _embedded_broker() as url:
        listening = [c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"]
    assert [address.ip for address in listening if f":{address.port}?" in url] == ["127.0.0.1"]


def certify(folder, passwords):
    """Writes server.pem, server.key and passwords."""
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    files = "-out server.pem -keyout server.key"
    run(binary("openssl", "openssl"), *f"{request} {files}".split(), cwd=folder)
    (folder / "passwords").touch(0o600)
    for user, password in passwords.items():
        run(binary("mosquitto_passwd", "mosquitto"), "-b", folder / "passwords", user, password)


async def test_tls_and_credentials(tmp_path, sqlite, caplog):
    certify(tmp_path, {"dia": "p@ss/word"})
    certificate, key = tmp_path / "server.pem", tmp_path / "server.key"
    settings = f"certfile {certificate}\nkeyfile {key}\npassword_file {tmp_path}/passwords"
    with Mosquitto(tmp_path, settings) as broker:
        url = f"mqtts://dia:p%40ss%2Fword@127.0.0.1:{broker.port}"
        async with Agent(experiment(), sqlite) as agent:
            async with MqttBridge(agent, f"{url}?cafile={certificate}") as bridge:
                assert bridge.connected
            for wrong in (url, f"{url}?cafile={certificate}".replace("word", "wordy")):
                with pytest.raises(BrokerError, match=r"dia:\*\*\*@.*refused") as caught:
                    await MqttBridge(agent, wrong).__aenter__()
                assert "p%40ss" not in str(caught.value) + caplog.text


async def test_a_subscription_below_qos_1_is_an_error(tmp_path, sqlite):
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_qos 0") as broker:
        async with Agent(experiment(), sqlite) as agent:
            with pytest.raises(BrokerError, match="QoS 1 subscription"):
                await MqttBridge(agent, broker.url).__aenter__()


@pytest.mark.parametrize(
    ("url", "options", "message"),
    [
        ("127.0.0.1:1", {}, "not a broker URL"),
        ("http://127.0.0.1", {}, "not a broker URL"),
        ("mqtt://a:secret@127.0.0.1:x", {}, "not a broker URL"),
        ("mqtt://127.0.0.1?qos=0", {}, "unknown option"),
        ("mqtt://127.0.0.1?cafile=ca.pem", {}, "not encrypted"),
        ("mqtts://127.0.0.1?cafile=absent.pem", {}, "cannot be loaded"),
        ("mqtt://127.0.0.1", {"prefix": "a/#"}, "prefix is 'a/#'"),
        ("mqtt://127.0.0.1", {"share": "pair"}, "client_id each"),
    ],
)
def test_bad_settings_are_explained(sqlite, url, options, message):
    with pytest.raises(InputError, match=message) as caught:
        MqttBridge(Agent(experiment(), sqlite), url, **options)
    assert "secret" not in str(caught.value)


async def test_an_absent_broker_is_retried_with_growing_pauses(sqlite, caplog):
    async with (
        Agent(experiment(), sqlite) as agent,
        MqttBridge(agent, f"mqtt://127.0.0.1:{free_port()}"),
    ):
        await until(lambda: len(caplog.records) >= 3)
    assert [record.args[2] for record in caplog.records[:3]] == [0.1, 0.2, 0.4]


async def test_a_bridge_with_an_earlier_definition_takes_what_was_just_added(broker, database):
    larger = experiment(
        instruments=["none", "banner", "email", "sms"],
        covariates={"os": ["ios"]},
        metrics={"revenue": {}},
    )
    async with (
        Agent(experiment(), database, worker=False) as agent,
        peer(broker) as service,
        MqttBridge(agent, broker.url),
    ):
        async with Agent(larger, database, worker=False, amend=True):
            request = {"unit_id": "u", "covariates": {"os": "ios"}, "eligible": ["sms", "email"]}
            await service.send("requests", request)
            for metrics in ({"revenue": 4.99}, {"revenu": 1}):
                await service.send("outcomes", {"unit_id": "u", "metrics": metrics})
        assert (await service.hear("assignments", 1))[0]["instrument"] == "email"
        receipts = await service.hear("receipts", 2)
    assert [one.get("code") for one in receipts] == [None, "bad_metric"]
    assert await sql(database, "SELECT value FROM dia_metrics") == [{"value": 4.99}]
