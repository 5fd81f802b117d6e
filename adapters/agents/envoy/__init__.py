"""One cluster of Envoy: events from its access log, and the limit in its circuit breaker."""
