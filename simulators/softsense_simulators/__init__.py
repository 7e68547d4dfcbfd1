"""Simulated plants, their OPC UA server and their slow lab. Shares no code with softsense."""
