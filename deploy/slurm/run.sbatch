#!/usr/bin/env bash
# One dorkdask run on a Dask cluster inside one allocation, with one worker for each task.
# Before the time limit it stops at a checkpoint and requeues itself.
#
#   sbatch [SBATCH OPTIONS] run.sbatch CASE|RUN.toml -o STORE [FLAGS OF dorkdask run]
#
#SBATCH --job-name=dorkdask
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#
# B: sends the warning to this shell alone. The workers must live to write the checkpoint.
#SBATCH --signal=B:USR1@120
set -euo pipefail

readonly stopped=75
attempt=${SLURM_RESTART_COUNT:-0}

encrypted=$(python -c 'import dask, distributed
print(dask.config.get("distributed.comm.require-encryption"))')
if [[ $encrypted != True ]]; then
    echo "Error: without TLS, anyone who reaches the scheduler can run code as you;" \
        "set DASK_CONFIG as in deploy/tls/README.md" >&2
    exit 1
fi

# On the shared file system, and new for each attempt, so that nobody reads an old address.
scheduler_file=$PWD/dorkdask-$SLURM_JOB_ID-$attempt.json
log=$PWD/dorkdask-$SLURM_JOB_ID-dask.log
network=(--protocol tls --no-dashboard --dashboard-address 127.0.0.1:0)
if [[ -n ${DORKDASK_INTERFACE:-} ]]; then
    network+=(--interface "$DORKDASK_INTERFACE")
fi
memory=auto
if [[ -n ${SLURM_MEM_PER_CPU:-} ]]; then
    memory=$((SLURM_MEM_PER_CPU * ${SLURM_CPUS_PER_TASK:-1}))MiB
fi

dask scheduler "${network[@]}" --port 0 --scheduler-file "$scheduler_file" >>"$log" 2>&1 &
scheduler=$!
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=0 --wait=0 \
    dask worker "${network[@]}" --scheduler-file "$scheduler_file" --nthreads 1 \
    --memory-limit "$memory" --death-timeout 300 >>"$log" 2>&1 &
workers=$!
dorkdask run "$@" --resume --scheduler "$scheduler_file" --workers "$SLURM_NTASKS" &
run=$!

warned=false
cancelled=false
trap 'warned=true; kill -TERM "$run" 2>/dev/null || true' USR1
trap 'cancelled=true' TERM

# A trapped signal ends `wait` early, so wait again until the run itself has ended.
while kill -0 "$run" 2>/dev/null; do
    wait "$run" || true
done
status=0
wait "$run" || status=$?
# A warning that comes while the workers start ends the command with the signal's own code.
if $warned && ((status == 128 + 15)); then
    status=$stopped
fi

kill "$workers" "$scheduler" 2>/dev/null || true
rm -f "$scheduler_file"

# After scancel the job must stay cancelled, and after pre-emption SLURM requeues it itself.
if ((status == stopped)) && ! $cancelled; then
    if ((attempt < ${DORKDASK_MAX_REQUEUES:-50})); then
        echo "Requeueing job $SLURM_JOB_ID." >&2
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Not requeueing after $attempt requeues; submit the same command to go on." >&2
    fi
fi
exit "$status"
