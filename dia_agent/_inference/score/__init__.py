"""From users to the terms of a score: the martingale's, or those of 2SLS."""
