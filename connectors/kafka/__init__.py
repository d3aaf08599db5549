"""The Kafka service."""
