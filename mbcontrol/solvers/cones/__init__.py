"""The terms of a problem as an interior point method sees them, each with its barrier."""
