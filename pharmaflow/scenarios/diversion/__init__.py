"""The diversion of non-conforming material to waste."""
