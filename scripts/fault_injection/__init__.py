"""Fault tests: real processes on loopback, and an oracle for what they let through."""
