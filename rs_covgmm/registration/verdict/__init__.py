"""Last step: accept or reject the model, state its accuracy, and put it all on record."""
