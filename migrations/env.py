"""Alembic's entry point. The caller supplies a connection that holds the migration lock."""

from alembic import context

context.configure(
    connection=context.config.attributes["connection"],
    version_table="dia_alembic_version",
    transactional_ddl=True,
)
context.run_migrations()
