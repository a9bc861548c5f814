"""Where a job runs, and the quickest way to do it there.

`target` names the three places. `numpy`, `cpu` and `accelerator` each hold the
shortcuts and the thresholds of one, and `common` holds those that several use.
`catalogue` says which shortcut serves which target. `runner` chooses the target, and
cuts up the job.
"""
