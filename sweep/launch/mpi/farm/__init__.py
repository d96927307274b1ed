"""The MPI farm: the runs of a campaign, distributed among the ranks of one allocation."""

from spreadlayer.sweep.launch.mpi.farm.ranks import run_farm

__all__ = ["run_farm"]
