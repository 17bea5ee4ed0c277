# Queue the sweep as a Slurm job, which starts Ray on its nodes. See docs/clusters.md.
name: slurm
