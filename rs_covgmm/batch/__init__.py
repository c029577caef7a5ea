"""Archives: a job file, the scenes it names, a ledger of what is done, and a summary."""
