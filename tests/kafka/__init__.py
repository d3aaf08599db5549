"""Tests of the Kafka service, and the broker that they run against."""
