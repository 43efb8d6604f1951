"""The processes that share a system's rows: just one, or the ranks of an MPI communicator."""

from .serial import SERIAL, Communicator

__all__ = ["SERIAL", "Communicator"]
