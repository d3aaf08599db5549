"""What producers wrap around a record: envelopes, batches and a schema registry's header."""
