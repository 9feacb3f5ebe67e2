
# One thread a rank, and an mpiexec that works as root and with more ranks than cores (Open MPI 4 and 5).
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
# alfire explains its own exit status.
export OMPI_MCA_orte_execute_quiet=1
