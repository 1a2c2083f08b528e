"""Choosing each customer's capacity and policy, by replays of the candidates."""
