"""Many users, a block at a time, so that a look needs only the blocks that have changed."""
