"""URLs, poolers, durability, mistakes in the set-up, and a host's own tooling."""

import asyncio
import shutil
import signal
import socket
from urllib.parse import unquote

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from dia_agent import Agent, InputError, LogUnavailableError, Reader, worlds
from dia_agent._log.db.urls import parse_url
from dia_agent.adapters import tables

from ..helpers import experiment, feed, run, script, sql
from ..services import PgBouncer, Postgres, binary, free_port


@pytest.mark.parametrize(
    ("url", "hosts", "options"),
    [
        ("postgresql://", [{}], {}),
        ("postgres://a:1,b/d", [{"host": "a", "port": "1"}, {"host": "b"}], {"dbname": "d"}),
        ("postgresql://[::1]:7", [{"host": "[::1]", "port": "7"}], {}),
        ("postgresql://u:12?a@h", [{"host": "h"}], {"user": "u", "password": "12?a"}),
        ("postgresql://u:12/a@h", [{"host": "h"}], {"user": "u", "password": "12/a"}),
        ("postgresql://h/?sslcert=/My+Keys", [{"host": "h"}], {"sslcert": "/My Keys"}),
        ("postgresql://%2Frun%2Fpg", [{"host": "/run/pg"}], {}),
        ("postgresql://:7?host=/run/pg", [{"host": "/run/pg", "port": "7"}], {}),
        ("postgresql://?host=a,b&port=7", [{"host": h, "port": "7"} for h in "ab"], {}),
        ("postgresql://?host=a:7&host=b:7", [{"host": h, "port": "7"} for h in "ab"], {}),
        ("postgresql://a?hostaddr=::1&keepalives=1", [{"host": "[::1]"}], {}),
        (
            "postgresql://a/?user=u@v&password=1+2",
            [{"host": "a"}],
            {"user": "u@v", "password": "1+2"},
        ),
        ("postgresql+psycopg2://u@v:p/%40@a", [{"host": "a"}], {"user": "u@v", "password": "p/@"}),
        (
            "postgresql://a?sslmode=require&channel_binding=require",
            [{"host": "a"}],
            {"sslmode": "verify-full", "sslrootcert": "system"},
        ),
    ],
)
def test_urls_are_read_as_psql_or_sqlalchemy_reads_them(url, hosts, options):
    servers = parse_url(url)
    assert (servers.hosts, servers.options) == (hosts, options)
    assert parse_url(servers.url) == servers


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("a:99999", "port is '99999'"),
        ("a?gssencmode=require", "cannot enforce"),
        ("a?channel_binding=yes", "one of disable"),
        ("a,b?port=1,2,3", "2 hosts and 3 ports"),
        ("u:secret@x@a", "%40"),
    ],
)
def test_a_url_that_cannot_be_honoured_is_refused(rest, message):
    with pytest.raises(InputError, match=message) as caught:
        parse_url(f"postgresql://{rest}")
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    ("variable", "option"),
    [
        ("PGOPTIONS", "options=-cjit%3Doff"),
        ("PGAPPNAME", "application_name=shop"),
        ("PGHOSTADDR", "hostaddr=127.0.0.2"),
        ("PGTARGETSESSIONATTRS", "target_session_attrs=standby"),
        ("PGCHANNELBINDING", "channel_binding=require"),
        ("PGREQUIRESSL", "requiressl=1"),
        ("PGSSLROOTCERT", "sslrootcert=system"),
    ],
)
def test_a_variable_stands_in_for_an_option_that_the_url_lacks(monkeypatch, variable, option):
    def read(query):
        servers = parse_url(f"postgresql://a?{query}")
        return servers.hosts, servers.options

    name, value = unquote(option).split("=", 1)
    without, with_it = read(""), read(option)
    monkeypatch.setenv(variable, value)
    assert read("") == with_it != without == read(f"{name}=")


@pytest.mark.parametrize(
    "variable", ["PGGSSENCMODE", "PGREQUIREAUTH", "PGREQUIREPEER", "PGSSLCRLDIR"]
)
def test_a_variable_that_cannot_be_honoured_is_refused(monkeypatch, variable):
    monkeypatch.setenv(variable, "require")
    with pytest.raises(InputError, match=f"environment has {variable}=require.*cannot enforce"):
        parse_url("postgresql://a")


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 500])
async def test_the_environment_and_sqlalchemy_s_options_on_a_server(postgres, monkeypatch, size):
    plain = postgres.new_database()
    await sql(plain, "CREATE SCHEMA own")
    monkeypatch.setenv("PGOPTIONS", "-c search_path=own")
    url = f"{plain}?prepared_statement_cache_size={size}&command_timeout=60"
    async with Agent(experiment(), url, worker=False) as agent:
        await agent.assign("u")
        named = "SELECT name FROM pg_prepared_statements"
        assert bool(await agent._open().log.read(lambda tx, _: tx.run(named))) == bool(size)
    assert len(await sql(plain, "SELECT * FROM own.dia_samples")) == 1
    monkeypatch.setenv("PGCHANNELBINDING", "require")
    with pytest.raises(InputError, match="SSL"):
        await Agent(experiment(), url).__aenter__()


@pytest.mark.slow
async def test_a_url_of_psql_s_with_hosts_that_are_down_or_hang(postgres):
    options = "channel_binding=prefer&gssencmode=disable&keepalives=1&keepalives_idle=30"
    options += "&connect_timeout=2&application_name=shop&options=-c%20search_path%3Down"
    plain = postgres.new_database()
    await sql(plain, "CREATE SCHEMA own")
    url = f"{plain.replace('@', f'@127.0.0.1:{free_port()},')}?{options}"
    assert postgres.psql(url, "SHOW search_path") == "own\n"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = url.replace("@", f"@127.0.0.1:{silent.getsockname()[1]},")
        async with Agent(experiment(), url, timeout=4, worker=False) as agent:
            await agent.assign("u")
    assert len(await sql(plain, "SELECT * FROM own.dia_samples")) == 1


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["session", "transaction"])
async def test_through_pgbouncer(postgres, mode):
    world, direct = worlds.iv(3), postgres.new_database()
    definition = world.experiment(search={"steps": 0})
    with PgBouncer(postgres, mode) as pooler:
        url = pooler.through(direct)
        agents = [Agent(definition, url, worker=False, timeout=60) for _ in range(3)]
        await asyncio.gather(*(agent.__aenter__() for agent in agents))
        try:
            await feed(agents[0], world, 0, 300)
            assert (await agents[1].reoptimize()).served
            for user in range(290, 350):
                answers = await asyncio.gather(*(agent.assign(user) for agent in agents))
                assert answers[0] == answers[1] == answers[2]
            assert await agents[2].erase(7)
        finally:
            await asyncio.gather(*(agent.__aexit__() for agent in agents))
        assert Reader(url).status().enrolled == 349
        # Nothing of ours is left on the server connections that the host's own queries get.
        query = "SELECT current_setting('enable_seqscan'), count(*) FROM pg_prepared_statements"
        assert {postgres.psql(url, query) for _ in range(5)} == {"on|0\n"}


@pytest.mark.slow
@pytest.mark.parametrize("pooled", [False, True])
async def test_commits_survive_a_crash_whatever_the_server_s_default(pooled):
    with (
        Postgres("-c synchronous_commit=off -c wal_writer_delay=10s") as server,
        PgBouncer(server, "transaction") as pooler,
    ):
        url = server.new_database()
        async with Agent(experiment(), pooler.through(url) if pooled else url) as agent:
            for user in range(100):
                await agent.assign(user)
            server.stop()
        server.start()
        assert len(await sql(url, "SELECT * FROM dia_samples")) == 100


@pytest.mark.slow
async def test_a_mistake_in_the_set_up_is_no_outage(postgres, tmp_path):
    url, definition = postgres.new_database(), experiment(fallback="none")
    async with Agent(definition, url):
        role = url.rpartition("/")[2]
        postgres.psql(url, f"CREATE ROLE {role} LOGIN IN ROLE pg_read_all_data")
    (tmp_path / "text").write_text("not a database, though long enough for a header\n" * 9)
    with PgBouncer(postgres, "session") as pooler, PgBouncer(postgres, "statement") as unfit:
        for wrong, message in (
            (f"{url}x", "does not exist"),
            (url.replace("dia@", "nobody@"), "does not exist"),
            (url.replace("dia@", f"{role}@"), "permission denied"),
            (f"{url}?sslmode=require", "SSL"),
            (f"{url}?sslmode=verify-full&sslrootcert=absent.pem", "can be read"),
            (f"{url}?sslmod=require", "sslmod"),
            (f"{url}?options=-c%20default_transaction_read_only%3Don", "read-only"),
            (f"{url}?target_session_attrs=standby", "None of the hosts"),
            (f"{pooler.through(url)}?search_path=own", "unsupported startup parameter"),
            (f"{pooler.through(url)}x", "does not exist"),
            (pooler.through(url).replace("dia@", "nobody@"), "authentication failed"),
            (unfit.through(url), "statement pooling"),
            (f"sqlite:///{tmp_path}/text", "not a database"),
        ):
            with pytest.raises(InputError, match=message):
                async with Agent(definition, wrong, on_unavailable="fallback", timeout=5) as agent:
                    print(wrong, await agent.assign("u"))


@pytest.mark.slow
async def test_a_failover_is_an_outage_even_before_the_first_write(postgres):
    url, definition = postgres.new_database(), experiment(fallback="none")
    async with Agent(definition, url) as agent:
        given = await agent.assign("old")
    async with Agent(definition, url, timeout=1, on_unavailable="fallback") as agent:
        name = url.rpartition("/")[2]
        await sql(url, f"ALTER DATABASE {name} SET default_transaction_read_only = on")
        others = f"datname = '{name}' AND pid <> pg_backend_pid()"
        await sql(url, f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {others}")
        assert not (await agent.assign("new")).enrolled and await agent.assign("old") == given


@pytest.mark.slow
async def test_closing_does_not_wait_for_a_frozen_server(postgres, caplog):
    with PgBouncer(postgres, "transaction") as pooler:
        url = pooler.through(postgres.new_database())
        async with asyncio.timeout(25):  # Less than the driver would wait by itself.
            async with Agent(experiment(), url, timeout=3) as agent:
                await agent.assign("u")
                pooler.processes[0].send_signal(signal.SIGSTOP)
    assert "Traceback" not in caplog.text


@pytest.mark.slow
async def test_a_pooler_whose_server_is_down_is_an_outage():
    with Postgres() as server, PgBouncer(server, "transaction") as pooler:
        url = pooler.through(server.new_database())
        server.stop()
        for _ in range(2):
            with pytest.raises(LogUnavailableError):
                await Agent(experiment(), url, timeout=0.5).__aenter__()


@pytest.mark.slow
async def test_channel_binding_is_replaced_by_a_check_of_the_certificate(monkeypatch):
    with Postgres() as server:
        request = (
            "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -out server.crt -keyout server.key"
        )
        names = "-addext", "subjectAltName=IP:127.0.0.1"
        data = server.folder / "data"
        run(binary("openssl", "openssl"), *request.split(), *names, cwd=data)
        if server.user:
            shutil.chown(data / "server.key", server.user)
        server.stop()
        server.settings = "-c ssl=on"
        url = f"{server.start().new_database()}?sslmode=require&channel_binding=require"
        with pytest.raises(InputError, match="certificate verify failed"):
            await Agent(experiment(), url).__aenter__()
        monkeypatch.setenv("SSL_CERT_FILE", str(data / "server.crt"))
        async with Agent(experiment(), url) as agent:
            assert (await agent.assign("u")).enrolled


@pytest.mark.parametrize("hook", ["include_name", "include_object"])
async def test_alembic_s_autogenerate_leaves_the_log_alone(sqlite, hook):
    async with Agent(experiment(), sqlite):
        await sql(sqlite, "CREATE TABLE dia_grams (id integer)")
    with sa.create_engine(sqlite, poolclass=sa.NullPool).connect() as connection:
        context = MigrationContext.configure(connection, opts={hook: getattr(tables, hook)})
        changes = compare_metadata(context, sa.MetaData())
    assert [(change, table.name) for change, table in changes] == [("remove_table", "dia_grams")]


async def test_django_s_inspectdb_leaves_the_log_alone(sqlite, tmp_path):
    async with Agent(experiment(), sqlite):
        await sql(sqlite, "CREATE TABLE orders (id integer PRIMARY KEY)")
    source = """
        import django
        from django.conf import settings
        from django.core.management import call_command
        from dia_agent.adapters.tables import is_host_table

        database = {"ENGINE": "django.db.backends.sqlite3", "NAME": "log.db"}
        settings.configure(DATABASES={"default": database})
        django.setup()
        call_command("inspectdb", include_views=True, table_name_filter=is_host_table)
        """
    models = script(tmp_path, source)
    assert "class Orders" in models and "dia_" not in models
