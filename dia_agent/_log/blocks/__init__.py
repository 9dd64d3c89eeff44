"""What a look at a large log leaves for the next one. It is only a cache."""
