"""Read feeds from files and pipes, and write events."""
