"""Names, files and servers: opening, reading and writing, whatever a file holds."""
