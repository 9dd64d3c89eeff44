"""What did not count, and who was erased."""
