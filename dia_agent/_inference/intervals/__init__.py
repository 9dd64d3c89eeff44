"""From a score to intervals, for one look and for many."""
