"""One module for each family. Each defines `FAMILIES`, and is found by being here."""
