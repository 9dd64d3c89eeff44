import re

from sqlalchemy import create_engine

from dia_agent import Agent
from dia_agent._log.schema.tables import METADATA

from ..helpers import experiment, sql, through_sqlalchemy


def sqlite_schema(rows):
    """Each table's columns and constraints as a set, since a later column is appended last."""
    return {
        row["name"]: {part.strip() for part in re.split(r"[,()]\s+|\)$", row["sql"])} - {""}
        for row in rows
        if row["type"] != "view" and "alembic" not in row["name"]
    }


async def test_the_migrations_produce_the_tables_of_the_metadata_on_sqlite(sqlite, tmp_path):
    declared = f"sqlite:///{tmp_path}/declared.db"
    METADATA.create_all(engine := create_engine(declared))
    engine.dispose()
    query = "SELECT type, name, sql FROM sqlite_master WHERE sql IS NOT NULL"
    async with Agent(experiment(), sqlite):
        migrated = sqlite_schema(await sql(sqlite, query))
    assert migrated == sqlite_schema(await sql(declared, query))
    assert set(METADATA.tables) < set(migrated)


async def test_the_migrations_produce_the_tables_of_the_metadata_on_postgres(postgres):
    migrated, declared = postgres.new_database(), postgres.new_database()
    async with Agent(experiment(), migrated):
        await through_sqlalchemy(declared, METADATA.create_all)
    for query in (
        """SELECT table_name, column_name, data_type, is_nullable, column_default
        FROM information_schema.columns WHERE starts_with(table_name, 'dia__') ORDER BY 1, 2""",
        "SELECT indexdef FROM pg_indexes WHERE starts_with(tablename, 'dia__') ORDER BY 1",
    ):
        rows = await sql(migrated, query)
        assert len(rows) > 10 and rows == await sql(declared, query)
