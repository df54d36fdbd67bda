#!/usr/bin/env bash
# Runs a command beside a throw-away SLURM of one node, and stops SLURM when it ends.
#
#   single-node.sh COMMAND [ARGUMENTS]
#
# Everything lives in a temporary folder and in a network namespace that has only loopback.
# Needs root, and Debian's slurm-wlm, munge and iproute2.
set -euo pipefail

if (($# == 0)); then
    echo "usage: $0 COMMAND [ARGUMENTS]" >&2
    exit 2
fi
if ((EUID != 0)); then
    echo "slurmd and the network namespace need root; run this with sudo" >&2
    exit 1
fi
for program in munged mungekey slurmctld slurmd sbatch ip unshare; do
    if ! command -v "$program" >/dev/null; then
        echo "$program is missing; run: apt-get install slurm-wlm munge iproute2" >&2
        exit 1
    fi
done
if [[ $1 != --inside-namespace ]]; then
    exec unshare --net -- bash "$0" --inside-namespace "$@"
fi
shift

ip link set lo up
# SLURM resolves names with AI_ADDRCONFIG, which finds nothing if 127.0.0.1 is the only address.
ip address add 127.0.0.2/8 dev lo

folder=$(mktemp -d /tmp/slurm.XXXXXX)
chmod 755 "$folder"
mkdir "$folder/state" "$folder/spool"
export SLURM_CONF=$folder/slurm.conf
node=$(hostname -s)
cat >"$SLURM_CONF" <<EOF
ClusterName=throwaway
SlurmctldHost=$node(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=$node NodeAddr=127.0.0.1 CPUs=8 RealMemory=16384
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
EOF

daemons=()
stop() {
    # Jobs first: their processes would outlive slurmd.
    timeout 10 scancel --partition main 2>/dev/null || true
    for _ in {1..40}; do
        [[ -n $(timeout 10 squeue --noheader 2>/dev/null) ]] || break
        sleep 1
    done
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$folder"
}
trap stop EXIT

mungekey --create --keyfile "$folder/munge.key"
munged --foreground --force --key-file "$folder/munge.key" --socket "$folder/munge.socket" \
    --pid-file "$folder/munged.pid" --seed-file "$folder/munged.seed" >"$folder/munged.log" 2>&1 &
daemons+=($!)
for _ in {1..50}; do
    [[ -S $folder/munge.socket ]] && break
    sleep 0.1
done
slurmctld -D >"$folder/slurmctld.log" 2>&1 &
daemons+=($!)
slurmd -D >"$folder/slurmd.log" 2>&1 &
daemons+=($!)

deadline=$((SECONDS + 60))
until [[ $(sinfo --noheader --format %t 2>/dev/null) == idle ]]; do
    if ((SECONDS > deadline)); then
        echo "SLURM did not start within a minute. Its logs end with:" >&2
        tail "$folder"/*.log >&2
        exit 1
    fi
    sleep 0.5
done

"$@"
