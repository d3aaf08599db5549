"""From a Prometheus query to incidents, and from incidents to a person."""
