"""The two kinds of ``Ground``: level, and terrain whose relief displacement is searched for and fitted."""
