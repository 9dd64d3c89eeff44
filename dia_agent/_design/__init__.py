"""The next policy: a warm start, the paper's search, and the criterion that judges them."""
