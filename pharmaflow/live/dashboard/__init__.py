"""A read-only page on loopback: `snapshot` says what it shows, and `server` serves it."""
