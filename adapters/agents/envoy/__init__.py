"""One cluster of Envoy: events from its access log, and limits in its circuit breakers."""
