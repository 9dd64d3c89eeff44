"""The models of the outcome and its noise."""
