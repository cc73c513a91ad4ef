"""The Cox model: times to an event, under proportional hazards."""
