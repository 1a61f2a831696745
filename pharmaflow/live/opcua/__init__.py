"""The OPC UA client and the emulator's server. Nothing outside this folder imports asyncua."""

import logging

# asyncua logs a traceback for each routine cut, and at its debug level whole requests, with the password in them.
logging.getLogger("asyncua").addHandler(logging.NullHandler())
logging.getLogger("asyncua").propagate = False
