# A campaign: one run for every combination of the values under grid.
#   spreadlayer plan campaign.yaml     checks this file and estimates the cost
#   spreadlayer sweep campaign.yaml    runs it here
#   snakemake --profile slurm          runs it on SLURM (see cluster_profiles/cluster.yaml)
# You can add values or raise the duration later: only what is new is computed.
version: 1
output: results            # relative to the working directory

# Any parameter may stand under grid or under fixed.
grid:
  mdot: [3e-4, 1e-3]       # accretion rate, solMass/yr
  inclination: [0, 45]     # tilt of the disc to the spin axis, deg
  resolution: [32]         # latitudes. This is coarse: compare several before trusting a result
fixed:
  sigma0: 1e8              # initial surface density, g/cm2
  duration: 0.1            # s

observers: [0, 45, 90, 180]  # colatitudes, deg

# Changing the analysis or the observers' angles repeats no simulation.
# analysis:
#   window: 0.02           # s
#   distance_kpc: 10
