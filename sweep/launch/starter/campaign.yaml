# A campaign: one run for every combination of the values under grid.
#   spreadlayer plan campaign.yaml       checks this file, lists the defaults and estimates the cost
#   spreadlayer stability campaign.yaml  reports which layers oscillate
#   spreadlayer sweep campaign.yaml      runs it here
#   snakemake --profile slurm            runs it on SLURM (see cluster_profiles/cluster.yaml)
# You can add values later: only new runs are simulated.
output: results            # relative to the working directory

# Any parameter may appear under grid or under fixed.
grid:
  mdot: [1e-8, 2e-8, 3e-8] # accretion rate, solMass/yr; Eddington's is 2.2e-8
  sigma0: [1e4]            # surface density of the background, g/cm2
  inclination: [0]         # tilt of the disc to the spin axis, deg
  resolution: [48]         # latitudes. This is coarse: add `converge` before trusting a result
fixed:
  mass: 1.4                # solMass
  radius: 12.5             # km
  spin_period: 3 ms        # or a frequency, as in 620 Hz

observers: [0, 60]         # colatitudes, deg

# Changing the analysis or the observers' angles repeats no simulation.
# analysis:
#   window: 0.02           # s
#   distance_kpc: 10
