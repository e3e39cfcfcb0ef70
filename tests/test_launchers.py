"""Which environments mean that a launcher started copies that MPI did not join."""

import pytest

import fracfem as ff
from fracfem import _stack

BATCH = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
SRUN = BATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4"}


@pytest.mark.parametrize(
    ("environment", "fix"),
    [
        ({}, None),
        (BATCH, None),
        (BATCH | {"SLURM_ARRAY_TASK_ID": "3", "SLURM_ARRAY_TASK_COUNT": "9"}, None),
        (SRUN | {"SLURM_STEP_NUM_TASKS": "1"}, None),
        (SRUN | {"SLURM_PTY_PORT": "1"}, None),
        (SRUN | {"PMI_SIZE": "1"}, None),
        (SRUN | {"FRACFEM_INDEPENDENT": "1"}, None),
        ({"PMI_SIZE": "4", "FRACFEM_INDEPENDENT": "1"}, None),
        (SRUN, "4 separate copies.*--mpi=pmix.*FRACFEM_INDEPENDENT=1"),
        (SRUN | {"FRACFEM_INDEPENDENT": "0"}, "srun"),
        (SRUN | {"PMI_SIZE": "4"}, "srun"),
        (SRUN | {"SLURM_PTY_PORT": "1", "SLURM_PROCID": "2"}, "srun"),
        (SRUN | {"PMI_SIZE": "64"}, "another MPI"),
        ({"OMPI_COMM_WORLD_SIZE": "2"}, "another MPI"),
    ],
)
def test_only_unmeant_copies_are_refused(environment, fix):
    if fix is None:
        assert _stack.refuse_unjoined_copies(environment) is None
    else:
        with pytest.raises(ff.SetupError, match=fix):
            _stack.refuse_unjoined_copies(environment)


def test_the_check_is_made_at_the_start(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    with pytest.raises(ff.SetupError, match="srun"):
        _stack.require_mpi.__wrapped__()
