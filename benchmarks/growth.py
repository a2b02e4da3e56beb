"""Optimal growth, beside a direct regression and a linear inverse model."""
