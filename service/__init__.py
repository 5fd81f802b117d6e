"""The wiring: command line, config, asyncio runtime, state and metrics."""
