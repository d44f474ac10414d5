"""Builds the packages, and checks them as they are installed."""
