"""The outside world: users' programs, brokers, trace files and real queue managers."""
