"""The definition, the policies, and what operators and workers do to them."""
