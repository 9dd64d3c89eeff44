"""Brokers' limits and habits, against Mosquitto, RabbitMQ and NATS."""

import asyncio
import gc
import logging
import signal
import time
from contextlib import asynccontextmanager, closing, suppress

import pytest

from dia_agent import Agent, BrokerError
from dia_agent._runtime.link import Link
from dia_agent.adapters.mqtt import MqttBridge, _probe
from dia_agent.adapters.mqtt._allowance import Allowance, Sent
from dia_agent.adapters.mqtt._session import Session

from ..helpers import experiment, sql, until
from ..services import Mosquitto, Nats, RabbitMq
from .peers import V5, Client, peer, stored

PROTOCOLS = pytest.mark.parametrize("protocol", ["5", "3.1.1"])


@asynccontextmanager
async def served(folder, database, settings="", protocol="5", **fields):
    with Mosquitto(folder, f"allow_anonymous true\n{settings}") as broker:
        async with (
            Agent(experiment(**fields), database, worker=False) as agent,
            peer(broker, **V5) as service,
            MqttBridge(agent, f"{broker.url}?protocol={protocol}"),
        ):
            yield agent, service


async def test_announced_limits_are_obeyed(tmp_path, sqlite, caplog):
    limits = "max_inflight_messages 2\nmax_packet_size 2000\nretain_available false"
    names = [f"a-long-name-{n}" for n in range(100)]
    async with served(tmp_path, sqlite, limits, instruments=names) as (agent, service):
        await agent.assign_many(range(200))
        await service.send("outcomes/me", [1] * 500)
        assert len(await service.hear("receipts", 500)) == 500
        assert sum(len(answers) for *_, answers in service.replies) == 500
        given = await service.hear("assignments", 200)
        assert all(one["instrument"] in names and one["probabilities"] is None for one in given)
        assert (await service.hear("policy", 1))[0]["version"] == 0
        assert (await agent.status()).events["refused"] == 500
    assert "No connection" not in caplog.text and "raise its limit" in caplog.text


async def test_no_more_is_in_flight_than_the_broker_allows(tmp_path, sqlite, monkeypatch):
    in_flight, on_publish = [], Session._on_publish

    def counting(session, *arguments):
        in_flight.append(len(session._unanswered))
        on_publish(session, *arguments)

    monkeypatch.setattr(Session, "_on_publish", counting)
    async with served(tmp_path, sqlite, "max_inflight_messages 3") as (agent, service):
        await agent.assign_many(range(100))
        await service.hear("assignments", 100)
    assert max(in_flight) == 3


@pytest.mark.parametrize(
    ("limit", "lesson"),
    [("max_packet_size 9000", "no message exceeds"), ("retain_available false", "is retained")],
)
async def test_limits_that_are_not_announced_are_learned(
    tmp_path, sqlite, caplog, monkeypatch, limit, lesson
):
    monkeypatch.setattr(_probe, "_SIZES", [250])  # As where the probe may not publish.
    async with served(tmp_path, sqlite, limit, "3.1.1") as (agent, service):
        await service.send("outcomes/me", [1] * 200)
        await service.send("outcomes", {"unit_id": "u", "outcome": 1, "event_id": "last"})
        await until(lambda: "last" in [one["event_id"] for one in service.heard["receipts"]])
        await service.hear("policy", 1)
        assert (await agent.status()).events["refused"] == 200  # However often it came.
    assert lesson in caplog.text


def test_drops_with_answers_in_between_are_the_network_s():
    allowance, sent = Allowance(), Sent("dia/trial/assignments", 200, retained=False)
    for _ in range(10):
        allowance.dropped(sent)
        allowance.answered(sent)
    assert allowance.permits(sent.topic)


def test_a_small_message_that_passes_does_not_clear_a_large_one():
    allowance, large = Allowance(), Sent("dia/trial/replies/me", 20_000, retained=False)
    for _ in range(3):
        allowance.answered(large._replace(size=200))
        allowance.dropped(large)
    assert allowance.most_bytes == 10_000 and allowance.permits(large.topic)


def test_a_size_that_has_passed_elsewhere_is_not_blamed():
    allowance, denied = Allowance(), Sent("dia/trial/receipts", 5_000, retained=False)
    allowance.answered(denied._replace(topic="dia/trial/assignments"))
    for _ in range(3):
        allowance.dropped(denied)
    assert allowance.most_bytes > 5_000 and not allowance.permits(denied.topic)


async def test_no_receipt_is_lost_to_a_limit_that_drops_in_silence(tmp_path, sqlite, caplog):
    async with served(tmp_path, sqlite, "message_size_limit 3000", "3.1.1") as (_, service):
        await service.send("outcomes", [1] * 200)
        assert len(await service.hear("receipts", 200)) == 200
        await until(lambda: "ours stay under 2000 bytes" in caplog.text)


async def test_a_dropped_connection_leaves_no_lost_exception(broker, sqlite, caplog):
    async with Agent(experiment(), sqlite) as agent, MqttBridge(agent, broker.url) as bridge:
        broker.process.kill()
        await until(lambda: not bridge.connected)
        broker.start()
        await until(lambda: bridge.connected)
        broker.process.kill()
    bridge = None
    gc.collect()
    assert "No connection" in caplog.text and "never retrieved" not in caplog.text


async def test_a_dropped_peer_leaves_no_lost_exception_either(broker, caplog):
    async with Client("127.0.0.1", broker.port) as client:
        broker.process.kill()
        await until(client._disconnected.done)
    client = None
    await asyncio.sleep(0.01)
    gc.collect()
    assert "never retrieved" not in caplog.text


async def test_a_message_that_breaks_us_or_paho_blocks_nothing(
    tmp_path, sqlite, monkeypatch, caplog
):
    event = Link.event
    monkeypatch.setattr(
        Link, "event", lambda link, one: event(link, one | {"": 1 / one["outcome"]})
    )
    async with served(tmp_path, sqlite) as (agent, service):
        await agent.assign("u")
        for outcome in (1, 0, 2):
            await service.send("outcomes", {"unit_id": "u", "outcome": outcome})
        await service.send("outcomes", {"unit_id": "u", "outcome": 3}, ContentType="\ufeffjson")
        receipts = await service.hear("receipts", 4)
    assert [one.get("code") for one in receipts] == [None, "unprocessable", None, None]
    assert "No connection" not in caplog.text


@PROTOCOLS
async def test_a_retained_message_counts_once(broker, sqlite, protocol):
    url = f"{broker.url}?protocol={protocol}"
    async with Agent(experiment(), sqlite) as agent, peer(broker) as service:
        await agent.assign("u")
        await service.send("outcomes/early", [{"unit_id": "u", "outcome": 1}, 7], retain=True)
        for turn in range(3):
            async with MqttBridge(agent, url, session_expiry=turn % 2 * 60):
                if not turn:
                    await service.send("outcomes", {"unit_id": "u", "outcome": 2}, retain=True)
                await service.send(f"requests/{turn}", {"unit_id": "u"})
                await until(lambda: str(turn) in [topic for topic, *_ in service.replies])  # noqa: B023
        events = (await agent.status()).events
    assert (events["stored"], events["refused"], events["duplicate"]) == (2, 1, 0)


async def test_a_lost_session_is_logged_even_by_a_new_process(broker, sqlite, caplog):
    for _ in range(2):
        async with Agent(experiment(), sqlite) as agent, MqttBridge(agent, broker.url):
            pass
    assert "lost the session" not in caplog.text
    broker.stop()
    (broker.folder / "mosquitto.db").unlink()
    broker.start()
    async with Agent(experiment(), sqlite) as agent, MqttBridge(agent, broker.url):
        await until(lambda: "lost the session" in caplog.text)


@PROTOCOLS
async def test_a_subscription_that_delivers_nothing_is_noticed(
    tmp_path, sqlite, caplog, monkeypatch, protocol
):
    monkeypatch.setattr(_probe, "_SILENCE_WHEN_DEAF", 0.1)
    rules = tmp_path / "acl"
    rules.write_text("topic write #\ntopic read dia/+/requests\n")
    with Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {rules}") as broker:
        url = f"{broker.url}?protocol={protocol}"
        async with Agent(experiment(), sqlite) as agent, MqttBridge(agent, url) as bridge:
            await until(lambda: "subscription to dia/trial/outcomes" in caplog.text)
            assert bridge.connected == (protocol == "3.1.1")  # There it is only a doubt.
            rules.write_text("topic readwrite #\n")
            broker.process.send_signal(signal.SIGHUP)
            await until(lambda: bridge.connected)
    assert "dia/trial/requests" not in caplog.text


async def test_a_subscription_that_goes_deaf_later_is_noticed(tmp_path, sqlite, monkeypatch):
    monkeypatch.setattr(_probe, "_SILENCE", 0.1)
    rules = tmp_path / "acl"
    rules.write_text("topic readwrite #\n")
    with Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {rules}") as broker:
        async with Agent(experiment(), sqlite) as agent, MqttBridge(agent, broker.url) as bridge:
            # The bridge, and two clients for the first try of each topic.
            await until(lambda: (tmp_path / "mosquitto.log").read_text().count("New client") > 5)
            assert bridge.connected
            rules.write_text("topic write #\n")
            broker.process.send_signal(signal.SIGHUP)
            await until(lambda: not bridge.connected)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
async def test_the_probe_spares_a_session_that_is_named_after_its_user(
    tmp_path, sqlite, caplog, protocol
):
    with Mosquitto(tmp_path, "allow_anonymous true\nuse_username_as_clientid true") as broker:
        url = f"{broker.url.replace('//', '//dia@')}?protocol={protocol}"
        async with Agent(experiment(), sqlite) as agent, peer(broker, username="shop") as service:
            await agent.assign("u")
            for start in (0, 50):
                async with MqttBridge(agent, url):
                    await stored(agent, start)
                    await asyncio.sleep(0.5)
                for n in range(start, start + 50):
                    await service.send("outcomes", {"unit_id": "u", "outcome": 1, "event_id": n})
    assert caplog.text.count("No connection") <= 2 and "lost the session" not in caplog.text


@asynccontextmanager
async def touchy_proxy(broker, forbidden):
    """It hangs up on these bytes, as brokers do whose 3.1.1 has no other way to refuse."""

    async def pump(reader, writer, forbidden):
        with suppress(ConnectionError), closing(writer):
            while (data := await reader.read(1 << 16)) and not (forbidden and forbidden in data):
                writer.write(data)

    async def serve(reader, writer):
        answers, onward = await asyncio.open_connection("127.0.0.1", broker.port)
        await asyncio.gather(pump(reader, onward, forbidden), pump(answers, writer, None))

    async with await asyncio.start_server(serve, "127.0.0.1") as server:
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}?protocol=3.1.1"


async def test_replies_that_the_broker_hangs_up_on_are_given_up(
    broker, sqlite, monkeypatch, caplog
):
    monkeypatch.setattr("dia_agent.adapters.mqtt._bridge._LONGEST_PAUSE", 0.1)
    async with (
        touchy_proxy(broker, b"/replies/") as url,
        Agent(experiment(), sqlite) as agent,
        peer(broker) as service,
        MqttBridge(agent, url),
    ):
        for n in range(15):
            await service.send(f"requests/caller{n}/1", {"unit_id": n})
        await service.send("outcomes", {"unit_id": 1, "outcome": 1})
        await service.hear("receipts", 1)
        assert (await agent.status()).events["stored"] == 1
    assert "nothing is sent under dia/trial/replies/:" in caplog.text


async def test_a_retained_copy_does_not_bring_back_an_erased_user(broker, sqlite):
    url = f"{broker.url}?protocol=3.1.1"
    async with Agent(experiment(), sqlite) as agent, peer(broker) as service:
        async with MqttBridge(agent, url):
            await service.send("requests", {"unit_id": "u"}, retain=True)
            await service.hear("assignments", 1)
        assert await agent.erase("u")
        async with MqttBridge(agent, url):
            await service.send("requests/me", {"unit_id": "v"})
            await service.hear("replies", 1)
        assert not await agent.erase("u")


async def test_a_retained_event_with_a_new_time_is_a_new_one(broker, sqlite):
    async with Agent(experiment(), sqlite) as agent, peer(broker) as service:
        await agent.assign("u")
        for count, at in enumerate([time.time() - 20, time.time() - 10], 1):
            await service.send("outcomes", {"unit_id": "u", "outcome": 5, "at": at}, retain=True)
            async with MqttBridge(agent, broker.url, session_expiry=0):
                await stored(agent, count)


@asynccontextmanager
async def mock_broker(answer):
    """Sends these bytes after a CONNECT."""

    async def serve(reader, writer):
        await reader.read(1000)
        writer.write(answer)
        await reader.read()
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1") as server:
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"


async def test_the_broker_s_own_reason_is_logged(sqlite, caplog):
    connack, disconnect = b"\x20\x03\0\0\0", b"\xe0\x0c\x97\x0a\x1f\0\x07pay now"
    async with mock_broker(connack + disconnect) as url, Agent(experiment(), sqlite) as agent:
        with pytest.raises(BrokerError, match="Quota exceeded, pay now"):
            await MqttBridge(agent, url).__aenter__()
    assert "Quota exceeded, pay now" in caplog.text


async def test_a_broker_that_announces_no_shared_subscriptions(sqlite):
    async with mock_broker(b"\x20\x05\0\0\x02\x2a\0") as url, Agent(experiment(), sqlite) as agent:
        with pytest.raises(BrokerError, match="does not offer share"):
            await MqttBridge(agent, url, share="pair", client_id="one").__aenter__()


def test_a_loop_without_add_reader_is_named(sqlite):
    class ProactorLike(asyncio.SelectorEventLoop):
        add_reader = asyncio.AbstractEventLoop.add_reader

    async def bridge():
        async with Agent(experiment(), sqlite) as agent, MqttBridge(agent, "mqtt://127.0.0.1:1"):
            pass

    with (
        asyncio.Runner(loop_factory=ProactorLike) as runner,
        pytest.raises(BrokerError, match=r"ProactorLike, has no add_reader.*SelectorEventLoop"),
    ):
        runner.run(bridge())


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), [(RabbitMq, "checkout.v2"), (Nats, "checkout")])
async def test_other_brokers(sqlite, caplog, kind, name):
    with kind() as broker:
        async with (
            Agent(experiment(name=name), sqlite) as agent,
            peer(broker, f"dia/{name}") as service,
        ):
            async with MqttBridge(agent, broker.url) as bridge:
                assert bridge.connected
                await service.send("requests/me/1", {"unit_id": "u"})
                ((topic, _, given),) = await service.hear("replies", 1)
                assert (topic, given["unit_id"]) == ("me/1", "u")
                await service.send("outcomes", {"unit_id": "u", "treatment": 1}, retain=True)
                await service.hear("receipts", 1)
            for n in range(50):
                await service.send("outcomes", {"unit_id": "u", "outcome": n, "event_id": n})
            async with MqttBridge(agent, broker.url):
                await service.hear("receipts", 51)
                await service.send("requests/me/2", {"unit_id": "u"})
                await service.hear("replies", 2)
            await stored(agent, 51)
            assert (await agent.status()).events["stored"] == 51
            assert not await sql(sqlite, "SELECT * FROM dia_rejects")
            assert not [r for r in caplog.records if r.levelno > logging.INFO and "dia" in r.name]
            with pytest.raises(BrokerError, match="delivers nothing to them"):
                await MqttBridge(agent, broker.url, share="pair", client_id="one").__aenter__()
        if kind is Nats:
            async with Agent(experiment(name="checkout.v2"), sqlite) as dotted:
                with pytest.raises(BrokerError, match="leave the dot out"):
                    await MqttBridge(dotted, broker.url).__aenter__()
