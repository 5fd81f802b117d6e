"""The workers of one app on one host, which share their counts and one tuner."""
