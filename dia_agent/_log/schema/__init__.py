"""The tables, and the way from any released format to them."""
