"""The mass and energy balances that several kinds of equipment have in common."""
