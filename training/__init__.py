"""Train the learnt field, and calibrate the verdict. docs/training.md has the commands."""
