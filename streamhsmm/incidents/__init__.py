"""What a feed does not usually do. docs/incidents.md explains the rules."""
