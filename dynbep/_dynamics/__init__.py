"""Schedules, flows, the scheme base class, and the one driver that runs them all."""
