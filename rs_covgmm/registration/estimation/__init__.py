"""Third step: how well the matches fix the model, and what it leaves unexplained."""
