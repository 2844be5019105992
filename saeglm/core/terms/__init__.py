"""The kinds of random effect, one in each file."""

# Each kind, with an example of how a formula writes it.
TERMS = {"nested": "ward/household"}
