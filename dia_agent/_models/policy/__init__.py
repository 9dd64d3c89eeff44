"""Policies, who was served by which, and what a user tells under one."""
