# Start Ray on this machine, on loopback only, for the length of the sweep.
name: local
