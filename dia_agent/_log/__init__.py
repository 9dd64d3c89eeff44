"""The SQL log, on SQLite and PostgreSQL alike.

Every write of an experiment first takes one lock: `BEGIN IMMEDIATE` on SQLite, and the experiment's
row on PostgreSQL. So writes are serial across all processes, sequence numbers become visible in
order, and each commit sees the current policy and pauses. Shared commits keep that fast.
Reads take no lock.
"""
