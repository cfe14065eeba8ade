"""Interval arithmetic with outward rounding. Nothing here knows a problem."""
